"""What one connection has sent, and how much of it the broker has read and confirmed.

The broker reads in order, so its answer to a ping shows that it has read all that went before.
"""

from collections import deque
from collections.abc import Callable
from time import monotonic

from msgspec import Struct
from paho.mqtt.reasoncodes import ReasonCode

from edge.mqtt.client import Publisher
from edge.mqtt.habits import STRIKES, Habits, Stall

RECEIPT_WITHIN = 15.0
OVERDUE = 5.0
HEADER_ROOM = 16
NO_SUBSCRIBERS = 0x10
#: Refusals that name no cause, or the payload: unspecified, implementation specific, format.
VAGUE = (0x80, 0x83, 0x99)

#: Called with None when the broker has taken a publish, or with its reason for refusing it.
Receipt = Callable[[str | None], None]


class Outgoing(Struct, frozen=True):
    topic: str
    payload: bytes
    size: int
    receipt: Receipt | None
    retain: bool


class Sent(Struct, frozen=True):
    number: int
    topic: str
    #: 0 for a subscription.
    size: int
    receipt: Receipt | None
    alone: bool = False


def packet_size(topic: str, payload: bytes) -> int:
    return len(topic.encode()) + len(payload) + HEADER_ROOM


class Sender:
    def __init__(self, client: Publisher, habits: Habits) -> None:
        self._client = client
        self._habits = habits
        #: These wait behind a message that travels alone.
        self.queue: deque[Outgoing] = deque()
        #: By packet id, oldest first.
        self.unconfirmed: dict[int, Sent] = {}
        #: Called with each topic that the broker has taken, and whether it has a subscriber.
        self.on_taken: Callable[[str, bool], None] = lambda _topic, _heard: None
        self.pinged_at = self._oldest_since = monotonic()
        self._alone: Sent | None = None
        #: Numbers of the last packet: sent, ahead of the last ping, read by the broker, taken.
        self._sent = self._pinged = self._read = self._taken = 0
        self._refused = 0

    def publish(self, message: Outgoing) -> None:
        self.queue.append(message)
        self._flush()

    def expect(self, mid: int, topic: str, receipt: Receipt) -> None:
        """A subscription was sent."""
        self._note(mid, topic, 0, receipt, alone=False)

    def ping(self) -> None:
        if not self._client.awaits_pong:
            self.pinged_at, self._pinged = monotonic(), self._sent
            self._client.ping()

    def answer(self, mid: int, reason: ReasonCode) -> None:
        if mid == next(iter(self.unconfirmed), None):
            self._oldest_since = monotonic()
        if (sent := self.unconfirmed.pop(mid, None)) is None:
            return
        self._read = max(self._read, sent.number)
        self._habits.answered(sent.topic, sent.size)
        if not reason.is_failure:
            self._taken = max(self._taken, sent.number)
            self._passed(sent)
            self.on_taken(sent.topic, reason.value != NO_SUBSCRIBERS)
        elif reason.value in VAGUE and self._habits.is_largest(sent.size):
            if self._taken > self._refused:  # it does not refuse everything
                self._habits.blame(sent.topic, sent.size, for_size=True)
            self._refused = sent.number
        assert sent.receipt
        sent.receipt(str(reason) if reason.is_failure else None)

    def tend(self) -> None:
        """Call after each read, and not once the connection has ended."""
        if not self._client.awaits_pong:
            self._read = max(self._read, self._pinged)
        if (alone := self._alone) and self._read >= alone.number:
            self._alone = None
            if alone.receipt is None:
                self._passed(alone)
        self._flush()
        overdue = self._oldest(OVERDUE)
        if self._alone or (overdue and overdue.number > self._read):
            self.ping()

    @property
    def withheld(self) -> bool:
        """The broker has read a message long ago and not answered. A slow link is no cause."""
        oldest = self._oldest(RECEIPT_WITHIN)
        return oldest is not None and oldest.number <= self._read

    def find_fault(self, cause: str, sure: bool) -> bool:
        """The connection has ended. True if a message is to blame; `sure` that its size is."""
        habits, oldest = self._habits, self._oldest(0)
        if oldest and self._oldest(OVERDUE):
            habits.stall = Stall(oldest.topic, oldest.size, f"{oldest.topic}: {cause}")
        suspect = self._alone or (oldest if oldest and oldest.alone else None)
        if suspect is None:
            return False
        for_size = habits.is_largest(suspect.size)
        if not self.withheld:
            habits.blame(suspect.topic, suspect.size, for_size, STRIKES if sure else 1)
        elif for_size and (self._taken > suspect.number or habits.suspects(suspect.topic)):
            # It has taken smaller ones that came later, so it is not just throttling us.
            habits.blame(suspect.topic, suspect.size, for_size, weight=2)
        return True

    def _oldest(self, waited: float) -> Sent | None:
        due = monotonic() - self._oldest_since >= waited
        return next(iter(self.unconfirmed.values()), None) if due else None

    def _passed(self, sent: Sent) -> None:
        if sent.alone:
            self._habits.passed(sent.topic, sent.size)
            if sent.receipt or not self._habits.stall:  # at QoS 0 it may have been discarded
                self._habits.acquit(sent.topic)

    def _flush(self) -> None:
        while self.queue and not self._alone:
            out = self.queue[0]
            alone = self._habits.doubts(out.topic, out.size)
            if alone and self._read < self._sent:
                self.ping()
                return
            self.queue.popleft()
            mid = self._client.post(out.topic, out.payload, 1 if out.receipt else 0, out.retain)
            self._note(mid, out.topic, out.size, out.receipt, alone)

    def _note(self, mid: int, topic: str, size: int, receipt: Receipt | None, alone: bool) -> None:
        self._sent += 1
        sent = Sent(self._sent, topic, size, receipt, alone)
        if receipt:
            if not self.unconfirmed:
                self._oldest_since = monotonic()
            self.unconfirmed[mid] = sent
        if alone:
            self._alone = sent
            self.ping()
