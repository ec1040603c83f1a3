"""A process file and its signal file (1.4, 1.6.1), from the side that sends and that receives."""

import zlib
from collections.abc import Callable, Container
from typing import Generic, Literal, TypeVar

from msgspec import Struct

from protocols.contract import Clock, Folder, Host
from protocols.errors import FrameError
from protocols.udcp.wire import MAX_FILE

T = TypeVar("T")
#: The names in the folder, in upper case.
Files = Container[str]
State = Literal["staged", "signalled", "withdrawn", "gone"]

BUSY = "BUSY.FLG"
#: Seconds for a file to become readable after its signal shows, as through a share's cache.
GRACE = 2.0
#: Seconds from one look to the next, at most, while a signal stands that may have to be withdrawn.
CLOSE_WATCH = 0.1


def deadline(host: Host) -> float:
    """When the command being run is given up, unless the driver has taken it.

    A withdrawal has to wait for the next look, so this is a little before the command is late.
    """
    left = host.time_left
    return host.clock.monotonic() + left - min(max(left / 4, 2 * CLOSE_WATCH), 1.0)


def fingerprint(data: bytes) -> str:
    return f"{len(data)}:{zlib.crc32(data):08x}"


class Outgoing:
    """The signal is raised and withdrawn by renaming it from `.new` and to `.off`.

    So the folder itself tells, also after a kill, whether a signal that is gone was taken.
    """

    def __init__(self, folder: Folder, stem: str) -> None:
        self._folder = folder
        self._data, self._signal, self._staged, self._withdrawn = (
            f"{stem}.{ending}" for ending in ("dat", "sig", "new", "off")
        )

    def state(self, files: Files) -> State:
        if self._signal.upper() in files:
            return "signalled"
        if self._staged.upper() in files:
            return "staged"
        return "withdrawn" if self._withdrawn.upper() in files else "gone"

    def holds(self, data: bytes) -> bool:
        return self._folder.read(self._data, 0, len(data) + 1) == data

    def stage(self, data: bytes) -> None:
        self._folder.write(self._staged, b"")
        self._folder.remove(self._withdrawn)
        self._folder.write(self._data, data)

    def signal(self) -> None:
        self._folder.rename(self._staged, self._signal)

    def withdraw(self) -> bool:
        """False if the driver took it first. One that has just seen the signal finds no file."""
        if withdrawn := self._folder.rename(self._signal, self._withdrawn):
            self._folder.remove(self._data)
        return withdrawn

    def clear(self) -> None:
        for name in (self._data, self._staged, self._withdrawn):
            self._folder.remove(name)


class Arrival(Struct, Generic[T], frozen=True):
    fingerprint: str
    #: None if the file was refused.
    content: T | None


class Incoming(Generic[T]):
    def __init__(self, folder: Folder, clock: Clock, stem: str, read: Callable[[bytes], T]) -> None:
        self._folder = folder
        self._clock = clock
        self._read = read
        self._stem = stem
        self._data, self._signal = f"{stem}.dat", f"{stem}.sig"
        self._unreadable_since: float | None = None
        #: Why the last file was refused, if it was.
        self.alarms: dict[str, str] = {}

    def signalled(self, files: Files) -> bool:
        return self._signal.upper() in files

    def fetch(self) -> Arrival[T] | None:
        """None while an unreadable file may still be on its way."""
        data = self._bytes()
        try:
            if len(data) > MAX_FILE:
                raise FrameError(f"it is too large, over {MAX_FILE >> 20} MiB")
            if not data:
                raise FrameError("it is missing or empty")
            content = self._read(data)
        except FrameError as error:
            now = self._clock.monotonic()
            if self._unreadable_since is None:
                self._unreadable_since = now
            if now - self._unreadable_since < GRACE and len(data) <= MAX_FILE:
                return None
            text = f"{self._data} was refused and set aside as {self._stem}.bad: {error}"
            self.alarms = {f"bad_{self._stem}": text}
            return Arrival(fingerprint(data), None)
        self.alarms = {}
        return Arrival(fingerprint(data), content)

    def acknowledge(self, arrival: Arrival[T]) -> None:
        """If the driver has written the next file meanwhile, the signal is left for that one."""
        self._unreadable_since = None
        if fingerprint(self._bytes()) == arrival.fingerprint:
            self._folder.remove(self._signal)
            if arrival.content is None:
                self._folder.rename(self._data, f"{self._stem}.bad")

    def _bytes(self) -> bytes:
        return self._folder.read(self._data, 0, MAX_FILE + 1) or b""
