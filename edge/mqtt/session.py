"""The JSON topics on one connection. Each starts from nothing, as the broker may have."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from time import monotonic

from edge.config import Broker
from edge.mqtt import commands, documents
from edge.mqtt.connection import Connection, Will
from edge.mqtt.drain import Drain
from edge.runtime import Bridge
from edge.runtime.supervisor import contain
from edge.store import Reader
from protocols.errors import NotStored

log = logging.getLogger(__name__)

REFRESH = 60.0
STATUS_EVERY = 1.0  # at most, and only if it has changed
FAREWELL = 2.0


class JsonTopics:
    """The `Dialect` of the JSON topics."""

    name = "mqtt"

    def __init__(self, broker: Broker, bridge: Bridge) -> None:
        self.client_id = broker.client_id
        self._root = broker.root
        self._bridge = bridge

    def will(self) -> Will:
        return Will(f"{self._root}/status", documents.WILL, retain=True)

    def begin(self, connection: Connection) -> "JsonSession":
        return JsonSession(self._bridge, connection, self._root)


class JsonSession:
    def __init__(self, bridge: Bridge, connection: Connection, root: str) -> None:
        self._bridge = bridge
        self._connection = connection
        self._root = root
        self._drain = Drain(bridge.store.outbox, connection, root, before_result=self._send_states)
        self._devices = bridge.devices
        bridge.troubles.pop("subscribe_refused", None)
        #: Devices whose state is due, oldest first. A slow broker gets the latest, not a backlog.
        self._changed: dict[str, None] = dict.fromkeys(bridge.devices)
        #: Those whose retained state may still be a `good` of the run before.
        self._unsaid = set(bridge.devices)
        #: While there are any, no state is sent: a device's `meta` comes first.
        self._introductions: Iterator[tuple[str, bytes]] | None = self._introduce(set())
        self._status = b""
        self._status_due = 0.0
        self._refresh_due = monotonic() + REFRESH
        # First, so that whoever sees `online` can send a command.
        connection.subscribe(f"{root}/+/command/+", self._subscribed)

    def note_change(self, device: str) -> None:
        self._changed[device] = None

    def turn(self, wake: int) -> None:
        busy = self._speak()
        wait = 0 if busy else max(self._status_due - monotonic(), 0.05)
        for message in self._connection.pump(wait, wake):
            contain("mqtt command", partial(commands.take, self._bridge.gate, message))

    def end(self) -> None:
        """Send what can be sent in a moment, and leave every state marked as old."""
        connection, deadline = self._connection, monotonic() + FAREWELL
        while (self._speak() or self._changed or not connection.settled) and monotonic() < deadline:
            for message in connection.pump(0.01):
                commands.take(self._bridge.gate, message)
        self.free_taken()
        self._retain("status", documents.status(self._bridge, False))
        while not connection.settled and monotonic() < deadline + 1:
            connection.pump(0.1)
        if connection.settled:
            connection.close()

    def free_taken(self) -> None:
        with suppress(NotStored):  # they are sent again
            self._drain.free_taken()

    def _speak(self) -> bool:
        connection, now = self._connection, monotonic()
        if self._devices is not self._bridge.devices:  # the config was reloaded
            before, self._devices = self._devices, self._bridge.devices
            self._introductions, self._refresh_due = self._introduce(set(before)), now
        if now >= self._refresh_due:
            self._refresh_due, self._status = now + REFRESH, b""
            for name in self._bridge.devices:
                self.note_change(name)
        while self._introductions and connection.room > 0:
            if retained := next(self._introductions, None):
                self._retain(*retained)
            else:
                self._introductions = None
        self._send_notices(self._bridge.results.notices[Reader.JSON])
        busy = False
        with suppress(NotStored):  # the status tells of it; state and stops must go on
            if now >= self._status_due:
                self._send_states()
                if connection.room > 0 and not self._unsaid:
                    self._status_due = now + STATUS_EVERY
                    self._send_status()
        with suppress(NotStored):
            busy = self._drain.advance()
        self._send_states()
        return busy

    def _introduce(self, former: set[str]) -> Iterator[tuple[str, bytes]]:
        for name, device in self._devices.items():
            yield f"{name}/meta", documents.meta(device.config)
        with suppress(NotStored):
            former.update(self._bridge.store.states.names())
        for name in former - self._devices.keys():  # it must not stay `good` for ever
            yield f"{name}/meta", b""
            yield f"{name}/state", b""

    def _send_status(self) -> None:
        if self._drain.refusal:
            self._bridge.troubles["publish_refused"] = self._drain.refusal
        else:
            self._bridge.troubles.pop("publish_refused", None)
        status = documents.status(self._bridge, True)
        if status != self._status:
            self._status = status
            self._retain("status", status)

    def _send_states(self) -> None:
        """At QoS 0, or they would crowd records out of the queue of a subscriber that is away."""
        for name in list(self._changed):
            if not self._connection.writable or self._introductions:
                return
            del self._changed[name]
            if device := self._bridge.devices.get(name):
                state = documents.state(device.snapshot)
                self._connection.publish(f"{self._root}/{name}/state", state, retain=True)
            self._unsaid.discard(name)

    def _send_notices(self, notices: deque[tuple[str, bytes]]) -> None:
        while notices and self._connection.room > 0:
            device, result = notices.popleft()
            topic = f"{self._root}/{device}/result"
            self._connection.publish(topic, result, partial(_complain, topic))

    def _retain(self, route: str, document: bytes) -> None:
        topic = f"{self._root}/{route}"
        self._connection.publish(topic, document, partial(_complain, topic), retain=True)

    def _subscribed(self, refusal: str | None) -> None:
        if refusal:
            text = f"the broker refuses to pass on commands ({refusal}); check its ACL"
            self._bridge.troubles["subscribe_refused"] = text
            log.error("%s", text)


def _complain(topic: str, refusal: str | None) -> None:
    if refusal:
        log.error("the broker refuses %r (%s)", topic, refusal)
