"""Results that the disk refused, kept in memory that outlives the process until it takes them.

Their senders have heard them. If a kill took them, a command that was rejected would run when its
id came again, and one that was done would turn unknown. A power cut does take them.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import msgspec

from edge.store import memory
from edge.store.journal import CommandRef, Stage

MAX_UNSAVED = 1000


class Result(NamedTuple):
    ref: CommandRef
    stage: Stage
    result: bytes


class Unsaved:
    """Its caller holds a lock for `add` and `clear`, and while it iterates."""

    def __init__(self, state_dir: Path) -> None:
        self._name = f"{memory.name_for(state_dir)}.results"
        self._entries: dict[tuple[str, str], Result] = {}
        with suppress(OSError):
            for line in self._path().read_bytes().splitlines():
                with suppress(ValueError):  # a kill may have torn it
                    self._keep(*msgspec.json.decode(line, type=Result))

    def __bool__(self) -> bool:
        return bool(self._entries)

    def __iter__(self) -> Iterator[Result]:
        return iter(self._entries.values())

    def find(self, device: str, command_id: str | int) -> Result | None:
        return self._entries.get((device, str(command_id)))

    def add(self, ref: CommandRef, stage: Stage, result: bytes) -> None:
        if len(self._entries) < MAX_UNSAVED or self.find(ref.device, ref.id):
            self._keep(ref, stage, result)
            with suppress(OSError), self._path().open("ab") as file:
                file.write(b"\n" + msgspec.json.encode((ref, stage, result)))

    def clear(self) -> None:
        self._entries = {}
        with suppress(OSError):
            self._path().unlink()

    def _keep(self, ref: CommandRef, stage: Stage, result: bytes) -> None:
        self._entries[ref.device, str(ref.id)] = Result(ref, stage, result)

    def _path(self) -> Path:
        return memory.runtime_folder() / self._name
