"""Where things lie on the box, and how a file is put there so that a power cut cannot tear it."""

import os
from pathlib import Path
from typing import NamedTuple


class Places(NamedTuple):
    #: The FAT partition, which people edit.
    card: Path = Path("/boot/firmware")
    #: The data partition.
    data: Path = Path("/data")
    #: Memory. What is made here lasts until the next boot.
    run: Path = Path("/run")
    #: The account that runs the bridge, and its group.
    bridge_user: str = "plantbridge"
    #: The account of Samba's and FTP's clients. It is in the bridge's group.
    share_user: str = "plantbridge-share"

    @property
    def generated(self) -> Path:
        """A server starts if its config is in this folder."""
        return self.run / "plantbridge-setup"


def write(path: Path, content: str | bytes, mode: int = 0o644, owner: int = -1) -> None:
    draft = path.with_name(f"{path.name}.new")
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if owner != -1:
            os.fchown(file.fileno(), owner, -1)
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    handle = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)
