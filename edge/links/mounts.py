"""Which mount a folder should lie on, so that an empty mount point is not taken for the share."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

FSTAB = Path("/etc/fstab")
MOUNTED = Path("/proc/self/mounts")
UNITS = Path("/etc/systemd/system")
NETWORK = ("cifs", "smb", "nfs", "fuse", "davfs", "9p")


def expected_mount(folder: Path) -> Path | None:
    """The deepest mount point above the folder that is in use, in fstab or in a mount unit."""
    points = [point for table in (MOUNTED, FSTAB) for point, _ in _rows(table)]
    with suppress(OSError):
        for unit in UNITS.glob("*.mount"):
            text = unit.read_text(errors="replace")
            points += map(Path, re.findall(r"^Where\s*=\s*(.*\S)", text, re.MULTILINE))
    above = [point for point in points if folder.is_relative_to(point) and point != Path("/")]
    return max(above, key=lambda point: len(point.parts), default=None)


def is_mounted(point: Path) -> bool:
    return any(point == each and kind != "autofs" for each, kind in _rows(MOUNTED))


def is_share(folder: Path) -> bool:
    rows = (row for table in (MOUNTED, FSTAB) for row in _rows(table))
    return any(folder.is_relative_to(point) and kind.startswith(NETWORK) for point, kind in rows)


def _rows(table: Path) -> Iterator[tuple[Path, str]]:
    with suppress(OSError):
        for line in table.read_text(errors="replace").splitlines():
            cells = line.split()
            if len(cells) >= 3 and not cells[0].startswith("#"):
                point = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), cells[1])
                yield Path(point), cells[2]
