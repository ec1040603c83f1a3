"""A small note for each device, in a file system that lives in memory.

It outlives a killed process without wearing the flash. A power cut takes it.
"""

import os
from contextlib import suppress
from pathlib import Path

from edge.store import memory
from protocols.errors import NotStored

SIZE = 256  # always written whole and in one call, so that a kill cannot tear it


class Notes:
    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self._paths: dict[str, Path] = {}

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
            self._paths = {}  # a cleaner may have removed the folder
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
        if device not in self._paths:
            name = memory.name_for(self._state_dir, device)
            self._paths[device] = memory.runtime_folder() / f"{name}.note"
        return self._paths[device]
