"""report.txt on the FAT partition, for a person who has only the card and a PC."""

import os
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from image.setup.places import write

REPORT = "report.txt"


def leave_report(lines: Iterable[str], card: Path) -> None:
    """It has no date, so it is written only when it says something new: FAT has no journal."""
    content = "".join(f"{line}\r\n" for line in lines).encode("utf-8-sig", "replace")
    with suppress(OSError):
        if (card / REPORT).read_bytes() == content:
            return
    with _writable(card):
        write(card / REPORT, content)


@contextmanager
def _writable(card: Path) -> Iterator[None]:
    if not (card.is_mount() and os.statvfs(card).f_flag & os.ST_RDONLY):
        yield
        return
    subprocess.run(["mount", "-o", "remount,rw", card], check=True)
    try:
        yield
    finally:
        subprocess.run(["mount", "-o", "remount,ro", card], check=True)
