"""A small note for each device, in a file system that lives in memory.

It outlives a killed process without wearing the flash. A power cut takes it.
"""

import hashlib
import os
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from protocols.errors import NotStored

SIZE = 256  # always written whole and in one call, so that a kill cannot tear it


class Notes:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir

    def write(self, device: str, note: bytes) -> None:
        if len(note) > SIZE:
            raise ValueError(f"a note of {len(note)} bytes")
        try:
            file = os.open(self._path(device), os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                os.write(file, note.ljust(SIZE))
            finally:
                os.close(file)
        except OSError as error:
            self.__dict__.pop("_folder", None)  # a cleaner may have removed it
            self.forget(device)  # an old note would be taken for the last
            raise NotStored(f"a note cannot be kept: {error}") from None

    def read(self, device: str) -> bytes:
        with suppress(OSError):
            return self._path(device).read_bytes()
        return b""

    def forget(self, device: str) -> None:
        with suppress(OSError):
            self._path(device).unlink()

    def _path(self, device: str) -> Path:
        key = os.fsencode(self._state_dir.resolve() / device)
        return self._folder / f"{hashlib.sha256(key).hexdigest()[:24]}.note"

    @cached_property
    def _folder(self) -> Path:
        given = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
        folder = Path(given or f"/dev/shm/plantbridge-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid != os.getuid():
            raise OSError(f"{folder} belongs to another user; set RUNTIME_DIRECTORY")
        return folder
