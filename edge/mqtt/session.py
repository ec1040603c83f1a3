"""The JSON topics on one connection. Each starts from nothing, as the broker may have."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from time import monotonic

from edge.config import Broker
from edge.mqtt import commands, documents
from edge.mqtt.connection import Connection, Incoming, Will
from edge.mqtt.drain import Drain
from edge.mqtt.feed import TICK
from edge.mqtt.habits import TooLarge
from edge.mqtt.pace import Pace
from edge.mqtt.replay import REPLAY, Replays
from edge.mqtt.subscriptions import Subscriptions
from edge.runtime import Bridge
from edge.runtime.supervisor import contain
from edge.store import Reader
from protocols.errors import NotStored

log = logging.getLogger(__name__)

REFRESH = 60.0
STATUS_EVERY = 1.0  # at most, and only if it has changed
HISTORY_EVERY = 2.0  # likewise
HISTORIES_A_SECOND = 25  # on a site with many devices
HISTORIES_AT_ONCE = 8  # between two looks for a stop
FAREWELL = 2.0
NOBODY_LISTENS = (
    "nobody listens: the broker had no subscriber for the last event. Subscribe at QoS 1 with a "
    "persistent session, and ask for a replay of what the history has kept"
)


class JsonTopics:
    """The `Dialect` of the JSON topics."""

    name = "mqtt"
    alarms: tuple[str, ...] = ("publish_refused", "subscribe_refused", "nobody_listens")

    def __init__(self, broker: Broker, bridge: Bridge) -> None:
        self.client_id = broker.client_id
        self._broker = broker
        self._bridge = bridge

    def will(self) -> Will:
        return Will(f"{self._broker.root}/status", documents.WILL, retain=True)

    def begin(self, connection: Connection) -> "JsonSession":
        return JsonSession(self._bridge, connection, self._broker)


class JsonSession:
    def __init__(self, bridge: Bridge, connection: Connection, broker: Broker) -> None:
        self._bridge = bridge
        self._connection = connection
        self._root = root = broker.root
        outbox, clerk = bridge.store.outbox, bridge.results.clerk
        pace = Pace(broker.catch_up_rate, lambda: outbox.last_id, monotonic)
        self._drain = Drain(
            outbox,
            connection,
            root,
            monotonic,
            self._send_states,
            pace=pace,
            hand_off=clerk.do,
            gather=TICK,
        )
        self._replays = Replays(bridge, connection, broker, pace)
        self._devices = bridge.devices
        #: Devices whose state is due, oldest first. A slow broker gets the latest, not a backlog.
        self._changed: dict[str, None] = dict.fromkeys(bridge.devices)
        #: Those whose retained state may still be a `good` of the run before.
        self._unsaid = set(bridge.devices)
        #: While there are any, no state or event is sent: a device's `meta` comes first.
        self._introductions: Iterator[tuple[str, bytes]] | None = self._introduce(set())
        #: What was last said under a retained route that is sent only when it changes.
        self._said: dict[str, bytes] = {}
        #: By retained route, the text of the alarm.
        self._refused: dict[str, str] = {}
        self._status_due = self._history_due = 0.0
        #: What the last `history` documents were made from.
        self._histories_of: object = None
        #: Devices whose `history` is yet to be made from that.
        self._unreviewed: deque[str] = deque()
        self._refresh_due = monotonic() + REFRESH
        connection.watch_taken(self._note_audience)
        # First, so that whoever sees `online` can send a command.
        self._subscriptions = Subscriptions(
            connection, [f"{root}/+/command/+"], bridge.troubles, "subscribe_refused"
        )

    def note_change(self, device: str) -> bool:
        self._changed[device] = None
        return self._connection.borrow(self._send_states)

    def note_letters(self) -> bool:
        return self._connection.borrow(self._send_fresh)

    def turn(self, wake: int) -> None:
        self._speak()
        if (wait := self._drain.wait) is None:
            busy = self._replays.busy or self._unreviewed
            wait = TICK if busy else max(self._status_due - monotonic(), TICK)
        self._hear(self._connection.pump(wait, wake))

    def end(self) -> None:
        """Send what can be sent in a moment, and leave every state marked as old."""
        connection, deadline = self._connection, monotonic() + FAREWELL
        while (self._speak() or self._changed or not connection.settled) and monotonic() < deadline:
            self._hear(connection.pump(0.01))
        self.free_taken()
        with suppress(NotStored):
            self._review_histories()
            self._send_histories(len(self._unreviewed))
        self._send_status(online=False)
        while not connection.settled and monotonic() < deadline + 1:
            connection.pump(0.1)
        if connection.settled:
            connection.close()

    def free_taken(self) -> None:
        with suppress(NotStored):  # they are sent again
            self._drain.free_taken()

    def _hear(self, messages: list[Incoming]) -> None:
        for message in messages:
            contain("mqtt command", self._take, message)

    def _take(self, message: Incoming) -> None:
        name, _, command = message.topic.split("/")[-3:]
        if command == REPLAY.name:
            self._replays.take(message)
            return
        device = self._bridge.devices.get(name)
        declared = device.config.declaration.commands if device else ()
        is_stop = any(each.name == command and each.kind == "stop" for each in declared)
        commands.take(self._bridge.gate, message.as_stop() if is_stop else message)

    def _speak(self) -> bool:
        """The most urgent goes first, for the window may have room for nothing else."""
        connection, now = self._connection, monotonic()
        self._subscriptions.tend()
        self._renew(now)
        while self._introductions and connection.room > 0:
            if retained := next(self._introductions, None):
                self._retain(*retained)
            else:
                self._introductions = None
        self._send_notices(self._bridge.results.notices[Reader.JSON])
        if self._introductions:
            return False
        with suppress(NotStored):  # the status tells of it; state and stops must go on
            first = not self._history_due  # then they all go ahead of any event
            if first or (now >= self._history_due and not self._unreviewed):
                every = max(HISTORY_EVERY, len(self._devices) / HISTORIES_A_SECOND)
                self._history_due = now + every
                self._review_histories()
            if first or connection.writable:
                self._send_histories(len(self._unreviewed) if first else HISTORIES_AT_ONCE)
        with suppress(NotStored):
            if now >= self._status_due:
                self._send_states()
                if connection.room > 0 and not self._unsaid:
                    self._status_due = now + STATUS_EVERY
                    self._send_status(online=True)
        busy = False
        self._replays.advance(alone=False)
        with suppress(NotStored):
            busy = self._drain.advance()
        self._replays.advance(alone=self._drain.feed.wait is None)
        self._send_states()
        return busy

    def _renew(self, now: float) -> None:
        habits = self._connection.habits
        if self._devices is not self._bridge.devices:  # the config was reloaded
            before, self._devices = self._devices, self._bridge.devices
            self._introductions, self._refresh_due = self._introduce(set(before)), now
            self._refused, self._history_due = {}, 0
        if habits.limit_grew:
            with suppress(NotStored):
                self._bridge.store.outbox.retry_set_aside(Reader.JSON)
                self._drain.feed.rewind(0)
                habits.limit_grew = False
        if now >= self._refresh_due:
            self._refresh_due = now + REFRESH
            self._said.pop("status", None)
            if self._refused or not self._connection.retains:
                self._introductions, self._said = self._introductions or self._introduce(set()), {}
                self._histories_of = None
            self._changed.update(dict.fromkeys(self._bridge.devices))

    def _introduce(self, former: set[str]) -> Iterator[tuple[str, bytes]]:
        for name, device in self._devices.items():
            yield f"{name}/meta", documents.meta(device.config)
        with suppress(NotStored):
            former.update(self._bridge.store.states.names())
        if self._connection.retains:
            for name in former - self._devices.keys():  # it must not stay `good` for ever
                yield from ((f"{name}/{route}", b"") for route in ("meta", "state", "history"))

    def _send_status(self, online: bool) -> None:
        if refusal := self._drain.refusal or next(iter(self._refused.values()), None):
            self._bridge.troubles["publish_refused"] = refusal
        else:
            self._bridge.troubles.pop("publish_refused", None)
        status = documents.status(self._bridge, online)
        if isinstance(self._connection.refusal(f"{self._root}/status", status), TooLarge):
            status = documents.status(self._bridge, online, texts=False)
        if self._is_news("status", status):
            self._retain("status", status)

    def _review_histories(self) -> None:
        outbox = self._bridge.store.outbox
        basis = outbox.log.head, outbox.aside.alarm, self._devices
        if basis != self._histories_of:
            self._histories_of, self._unreviewed = basis, deque(self._devices)

    def _send_histories(self, most: int) -> None:
        for _ in range(min(most, len(self._unreviewed))):
            history = documents.history(self._bridge.store, self._unreviewed[0])
            if self._is_news(route := f"{self._unreviewed.popleft()}/history", history):
                self._show(route, history)

    def _is_news(self, route: str, document: bytes) -> bool:
        before, self._said[route] = self._said.get(route), document
        return document != before

    def _send_fresh(self) -> bool:
        return self._is_introduced() and self._drain.send_fresh()

    def _is_introduced(self) -> bool:
        return not self._introductions and self._devices is self._bridge.devices

    def _send_states(self) -> bool:
        """True if none is left."""
        for name in list(self._changed):
            if not (self._connection.writable and self._is_introduced()):
                return False
            del self._changed[name]
            if device := self._bridge.devices.get(name):
                self._show(f"{name}/state", documents.state(device.snapshot))
            self._unsaid.discard(name)
        return True

    def _send_notices(self, notices: deque[tuple[str, bytes]]) -> None:
        while notices and self._connection.room > 0:
            device, result = notices.popleft()
            topic = f"{self._root}/{device}/result"
            if isinstance(refusal := self._connection.refusal(topic, result), TooLarge):
                result = documents.short_result(result, refusal)
            self._connection.publish(topic, result, partial(_complain, topic))

    def _retain(self, route: str, document: bytes) -> None:
        topic = f"{self._root}/{route}"
        receipt = partial(self._note_refusal, route) if document else partial(_complain, topic)
        self._connection.publish(topic, document, receipt, retain=True)

    def _show(self, route: str, document: bytes) -> None:
        """At QoS 0, or it would crowd records out of the queue of a subscriber that is away."""
        topic = f"{self._root}/{route}"
        self._note_refusal(route, self._connection.offer(topic, document, retain=True))

    def _note_refusal(self, route: str, refusal: str | None) -> None:
        if refusal is None:
            self._refused.pop(route, None)
        elif route not in self._refused:
            self._refused[route] = documents.refused(f"{self._root}/{route}", refusal)
            log.error("%s", self._refused[route])

    def _note_audience(self, topic: str, heard: bool) -> None:
        if topic.removeprefix(self._root).split("/")[2:3] != ["event"]:
            return
        if heard:
            self._bridge.troubles.pop("nobody_listens", None)
        else:
            self._bridge.troubles["nobody_listens"] = NOBODY_LISTENS


def _complain(topic: str, refusal: str | None) -> None:
    if refusal:
        log.error("the broker refuses %r (%s)", topic, refusal)
