"""When a record that went out at QoS 0 may leave the outbox.

Nothing acknowledges it. So we listen for the broker to pass it back to us, and then keep it for as
long as it takes a dead host to be noticed, or a live one to miss a `seq` and ask for a rebirth.
"""

from collections import deque
from itertools import takewhile
from time import monotonic

from edge.mqtt.connection import WINDOW, BrokerError
from edge.store import Letter, Outbox, Reader

ECHO_WITHIN = 10.0
MAX_HELD = 50_000


class Custody:
    """From one birth to the next. What it has not freed by then is sent again."""

    def __init__(self, outbox: Outbox, hold: float) -> None:
        self._outbox = outbox
        self._hold = hold
        self._backlog_ends = outbox.last_id
        self._cursor = 0
        self._awaited: deque[tuple[bytes, int, float]] = deque()
        self._held: deque[tuple[int, float]] = deque()

    @property
    def busy(self) -> bool:
        return bool(self._awaited)

    def due(self) -> list[Letter]:
        room = min(WINDOW - len(self._awaited), MAX_HELD - len(self._held))
        return self._outbox.after(self._cursor, room, Reader.SPARKPLUG) if room > 0 else []

    def is_backlog(self, letter: Letter) -> bool:
        return letter.id <= self._backlog_ends

    def sent(self, letter: Letter, payload: bytes) -> None:
        self._cursor = letter.id
        self._awaited.append((payload, letter.id, monotonic()))

    def echoed(self, payload: bytes, arrived: float) -> None:
        if self._awaited and self._awaited[0][0] == payload:
            self._held.append((self._awaited.popleft()[1], arrived))

    def settle(self, heard_at: float) -> None:
        """Free what has been held long enough, as of the last moment that we heard the broker."""
        if self._awaited and monotonic() - self._awaited[0][2] > ECHO_WITHIN:
            raise BrokerError("it does not pass our DDATA back; its ACL must allow write and read")
        ripe = [n for n, _ in takewhile(lambda h: h[1] + self._hold <= heard_at, self._held)]
        if ripe:
            self._outbox.remove(ripe, Reader.SPARKPLUG)
            for _ in ripe:
                self._held.popleft()
