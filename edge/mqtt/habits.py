"""What one broker has shown of itself, kept from one connection to the next.

Many brokers answer a message that they will not have by hanging up, with no reason. So a doubtful
message travels alone, and if the connection ends on it time after time, it is not sent again.
"""

import logging
from time import monotonic
from typing import NamedTuple

log = logging.getLogger(__name__)

STRIKES = 3
#: No broker is taken to have a size limit below this.
SMALL = 1000
#: Bytes by which one message may differ from one try to the next.
SLACK = 32
#: Seconds that a connection must last to count as good.
STEADY = 10.0
#: After so many short connections in a row, each topic's first message travels alone.
WARY_AFTER = 2
FIRST_BAR, LONGEST_BAR = 10.0, 3600.0
#: A learned limit may be wrong. To try it costs a connection, so each wait is twice the last.
FIRST_RECHECK, LAST_RECHECK = 600.0, 86400.0


class TooLarge(str):
    """A refusal that holds for as long as the broker's limit does."""


class Stall(NamedTuple):
    """A message that was never confirmed, and the alarm's text."""

    topic: str
    size: int
    text: str


class Habits:
    def __init__(self, max_packet: int | None = None) -> None:
        self.retains = True
        self.stall: Stall | None = None
        #: Connections in a row that ended early, with no message to blame.
        self.losses = 0
        #: What was too large may pass by now. Whoever acts on that clears it.
        self.limit_grew = True
        self._configured = max_packet
        self._announced: int | None = None
        self._learned: int | None = None
        self._forgotten: int | None = None
        self._learned_at, self._recheck_after = 0.0, FIRST_RECHECK
        self._largest = SMALL
        self._proven: set[str] = set()
        self._strikes: dict[str, int] = {}
        #: By topic: until when it is barred, and for how long it was.
        self._bars: dict[str, tuple[float, float]] = {}

    def refusal(self, topic: str, size: int) -> str | None:
        """Why this must not be sent."""
        limit = min(self._configured or size, self._announced or size, self._learned or size)
        if size > limit:
            verb = "seems to take" if limit == self._learned else "takes"
            return TooLarge(f"it {verb} no packet over {limit} bytes, and this has {size}")
        if topic in self._bars and monotonic() < self._bars[topic][0]:
            return "it hangs up on this topic"
        return None

    def doubts(self, topic: str, size: int) -> bool:
        untried = self.losses >= WARY_AFTER and topic not in self._proven
        return untried or topic in self._bars or self.is_largest(size)

    def is_largest(self, size: int) -> bool:
        return size > self._largest

    def suspects(self, topic: str) -> bool:
        """The broker has already seemed to drop a message for its size."""
        return topic in self._strikes or self._learned is not None

    def announce(self, limit: int | None) -> None:
        self.limit_grew |= limit != self._announced
        self._announced = limit

    def passed(self, topic: str, size: int) -> None:
        """A message that travelled alone has reached the broker."""
        self._largest = max(self._largest, size)
        self._proven.add(topic)
        if self._bars.pop(topic, None):  # it hung up on small ones too, so size was not the cause
            self._forget_limit()

    def answered(self, topic: str, size: int) -> None:
        if self.stall and self.stall.topic == topic and size >= self.stall.size - SLACK:
            self.stall = None

    def acquit(self, topic: str) -> None:
        self._strikes.pop(topic, None)

    def blame(self, topic: str, size: int, for_size: bool, weight: int = 1) -> None:
        """A message did not pass. `weight` is how sure it is that the message was the cause."""
        again = size >= (self._forgotten or size + 1) if for_size else topic in self._bars
        self._strikes[topic] = strikes = self._strikes.get(topic, 0) + weight
        if strikes < STRIKES and not again:
            return
        self.acquit(topic)
        self.answered(topic, size)
        if for_size:
            self._learned = min(size - SLACK, self._learned or size)
            self._learned_at = monotonic()
            log.warning(
                "the broker drops %r of %d bytes. If it has a limit, as Mosquitto's "
                "message_size_limit, raise it or give it as max_packet",
                *(topic, size),
            )
        else:
            pause = min(2 * self._bars[topic][1], LONGEST_BAR) if again else FIRST_BAR
            self._bars[topic] = monotonic() + pause, pause

    def lost(self, lasted: float) -> None:
        """A connection ended or was refused, and no message is to blame."""
        self._largest = SMALL
        if lasted < STEADY:
            self.losses += 1
        else:
            self.start_afresh()

    def steady(self) -> None:
        """Call for as long as a good connection lasts."""
        self.losses = 0
        self._proven.clear()
        if self._learned and monotonic() - self._learned_at > self._recheck_after:
            self._recheck_after = min(2 * self._recheck_after, LAST_RECHECK)
            self._forget_limit()

    def start_afresh(self) -> None:
        """The broker may have been restarted with other settings."""
        self.retains, self._largest = True, SMALL
        self._forget_limit()

    def _forget_limit(self) -> None:
        if self._learned:
            self._forgotten, self._learned, self.limit_grew = self._learned, None, True
