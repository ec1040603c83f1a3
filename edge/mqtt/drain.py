"""Empties the outbox into one connection. A letter is freed only when the broker has taken it."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import monotonic

from edge.mqtt.connection import Connection
from edge.store import Letter, Outbox
from protocols.errors import NotStored

log = logging.getLogger(__name__)

RETRY_REFUSED = 2.0
SKIP_AT_ONCE = 100
MAX_UNFREED = 10_000


class Drain:
    def __init__(
        self,
        outbox: Outbox,
        connection: Connection,
        root: str,
        now: Callable[[], float] = monotonic,
        before_result: Callable[[], None] = lambda: None,
    ) -> None:
        """`before_result` lets the state that a command has changed go ahead of its result."""
        self._before_result = before_result
        self._outbox = outbox
        self._connection = connection
        self._root = root
        self._now = now
        self._cursor = 0
        #: Sent, and not yet removed from the outbox.
        self._sent: set[int] = set()
        self._taken: list[int] = []
        #: A refused topic waits behind its oldest letter, which is tried again. The others go on.
        self._held: dict[str, Letter] = {}
        self._retry_at = 0.0
        self.refusal: str | None = None

    def advance(self) -> bool:
        """Send what the window has room for. True if there is more to do at once."""
        with suppress(NotStored):  # a full disk is one more reason to get the records out
            self.free_taken()
        if len(self._taken) >= MAX_UNFREED:
            return False
        if self._held and self._now() >= self._retry_at:
            self._retry_held()
        if (room := self._connection.room) <= 0:
            return False
        letters = self._outbox.after(self._cursor, SKIP_AT_ONCE if self._held else room)
        for letter in letters:
            if letter.id not in self._sent and self._topic(letter) not in self._held:
                if self._connection.room <= 0:
                    return False
                self._send(letter)
            self._cursor = letter.id
        return bool(letters)

    def free_taken(self) -> None:
        if self._taken:
            self._outbox.remove(self._taken)
            self._sent.difference_update(self._taken)
            self._taken = []

    def _topic(self, letter: Letter) -> str:
        return f"{self._root}/{letter.device}/{letter.route}"

    def _retry_held(self) -> None:
        self._retry_at = self._now() + RETRY_REFUSED
        for topic, letter in list(self._held.items()):
            if self._connection.room > 0 and letter.id not in self._sent:
                self._held[topic] = self._held.pop(topic)  # to the back, so that each gets its turn
                self._send(letter)

    def _send(self, letter: Letter) -> None:
        if letter.route == "result":
            self._before_result()
        self._sent.add(letter.id)
        self._connection.publish(self._topic(letter), letter.payload, partial(self._answer, letter))

    def _answer(self, letter: Letter, refusal: str | None) -> None:
        topic = self._topic(letter)
        if refusal is None:
            self._taken.append(letter.id)
            if self._held.get(topic) == letter:
                del self._held[topic]
                self._cursor = min(self._cursor, letter.id)
                self.refusal = self.refusal if self._held else None
            return
        self._sent.discard(letter.id)
        if topic not in self._held:
            self._held[topic] = letter
            self._retry_at = self._now() + RETRY_REFUSED
            self.refusal = f"the broker refuses {topic} ({refusal}); its records stay in the outbox"
            log.error("%s", self.refusal)
