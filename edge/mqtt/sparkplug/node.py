"""The edge node on one connection: births, data and deaths, in the specification's order."""

import logging
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

import msgspec

from edge.config import Broker
from edge.config.tables import SparkplugTable
from edge.mqtt import documents
from edge.mqtt.connection import Connection, Incoming, Unfit, Will
from edge.mqtt.feed import Feed
from edge.mqtt.habits import TooLarge
from edge.mqtt.pace import Pace
from edge.mqtt.session import FAREWELL
from edge.mqtt.sparkplug import codec
from edge.mqtt.sparkplug.codec import Metric, Type
from edge.mqtt.sparkplug.commands import Commands
from edge.mqtt.sparkplug.custody import Custody
from edge.mqtt.sparkplug.metrics import DeviceMetrics, milliseconds, node_metrics
from edge.mqtt.sparkplug.voice import Voice
from edge.mqtt.subscriptions import Subscriptions
from edge.runtime import Bridge
from edge.runtime.clerk import Errand
from edge.runtime.supervisor import contain
from edge.store import Letter, Reader
from protocols.errors import NotStored

log = logging.getLogger(__name__)

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
CONNECTIONS = "sparkplug_connections"
NODE_EVERY = 1.0
HOST_WITHIN = 10.0
HOST_AWAY, REFUSED = "sparkplug_host_away", "sparkplug_refused"
SUBSCRIBE_REFUSED = "sparkplug_subscribe_refused"


class HostState(msgspec.Struct):
    online: bool
    timestamp: int


class Sparkplug:
    """The `Dialect`: what outlives a connection."""

    name = "sparkplug"
    alarms: tuple[str, ...] = (HOST_AWAY, REFUSED, SUBSCRIBE_REFUSED)

    def __init__(self, settings: SparkplugTable, broker: Broker, bridge: Bridge) -> None:
        self.client_id = f"{broker.client_id}-sparkplug"
        self.settings = settings
        self.broker = broker
        self.bridge = bridge
        self.devices: dict[str, DeviceMetrics] = {}
        self._described: object = None
        self.commands = Commands(
            bridge.gate, bridge.store.notes, self.devices, bridge.results.stage
        )
        self._connections = bridge.store.counter(CONNECTIONS)

    def describe_devices(self) -> bool:
        """True if they have changed, as by a reload."""
        if (devices := self.bridge.devices) is self._described:
            return False
        self._described = devices
        self.devices.clear()
        self.devices.update((name, DeviceMetrics(d.config)) for name, d in devices.items())
        return True

    def topic(self, verb: str, device: str = "") -> str:
        node = self.settings.node or self.bridge.config.name
        return f"{NAMESPACE}/{self.settings.group}/{verb}/{node}/{device}".removesuffix("/")

    def now(self) -> int:
        return milliseconds(self.bridge.clock.now())

    def will(self) -> Will:
        return Will(self.topic("NDEATH"), codec.encode([self._bd_seq()], self.now(), None), False)

    def begin(self, connection: Connection) -> "Node":
        node = Node(self, connection, self._bd_seq())
        self._connections += 1
        self.bridge.results.clerk.do(Errand(self._count_connection))
        return node

    def _count_connection(self) -> None:
        with self.bridge.store.transaction(durable=False) as tx:
            tx.count(CONNECTIONS)

    def _bd_seq(self) -> Metric:
        return Metric("bdSeq", Type.INT64, self._connections % 256)


class _Life(NamedTuple):
    """From one NBIRTH to the next."""

    voice: Voice
    custody: Custody
    feed: Feed


class Node:
    def __init__(self, dialect: Sparkplug, connection: Connection, bd_seq: Metric) -> None:
        self._dialect = dialect
        self._bridge = bridge = dialect.bridge
        self._outbox = outbox = bridge.store.outbox
        self._clerk = bridge.results.clerk
        self._connection = connection
        self._bd_seq = bd_seq
        self._pace = Pace(dialect.broker.catch_up_rate, lambda: outbox.last_id, monotonic)
        self._host: HostState | None = None
        self._host_due = monotonic() + HOST_WITHIN
        #: None until the node is born.
        self._life: _Life | None = None
        self._born = False
        self._changed: dict[str, None] = {}
        self._node_due = 0.0
        topics = [dialect.topic("NCMD"), dialect.topic("DCMD", "+"), dialect.topic("DDATA", "+")]
        if host := dialect.settings.primary_host:
            topics.append(f"{NAMESPACE}/STATE/{host}")
        self._subscriptions = Subscriptions(connection, topics, bridge.troubles, SUBSCRIBE_REFUSED)

    def note_change(self, device: str) -> bool:
        self._changed[device] = None
        return False

    def note_letters(self) -> bool:
        return False

    def turn(self, wake: int) -> None:
        self._subscriptions.tend()
        if self._dialect.describe_devices() or self._retry_set_aside():
            self._life = None
        if self._dialect.settings.primary_host and not (self._host and self._host.online):
            self._miss_host()
        elif self._life is None and self._connection.settled:
            self._give_birth()
        wait = None
        if life := self._life:
            with suppress(NotStored):  # `alarms` tells of it; points and stops must go on
                self._speak(life)
                wait = life.feed.wait
        self._hear(self._connection.pump(NODE_EVERY / 2 if wait is None else wait, wake))
        if self._life:
            self._life.custody.check()

    def end(self) -> None:
        deadline, born = monotonic() + FAREWELL, self._born
        self._life, self._born = None, False
        if born:
            death = codec.encode([self._bd_seq], self._dialect.now(), None)
            self._connection.publish(self._dialect.topic("NDEATH"), death, lambda _: None)
        while not self._connection.settled and monotonic() < deadline:
            self._hear(self._connection.pump(0.1))
        if self._connection.settled:
            # tck-id-payloads-ndeath-will-message-publisher-disconnect-mqtt50
            self._connection.close(with_will=True)

    def free_taken(self) -> None:
        """Nothing: what was still held may not have reached the host."""

    def _retry_set_aside(self) -> bool:
        habits = self._connection.habits
        if habits.limit_grew:
            with suppress(NotStored):
                self._outbox.retry_set_aside(Reader.SPARKPLUG)
                habits.limit_grew = False
                return True
        return False

    def _miss_host(self) -> None:
        if self._born:
            self.end()
            raise Unfit("the primary host went offline")
        if monotonic() >= self._host_due:
            text = (
                f"the primary host {self._dialect.settings.primary_host} is not online, so records "
                "wait in the outbox; start it, or check primary_host and the broker's ACL"
            )
            if self._bridge.troubles.get(HOST_AWAY) != text:
                log.warning("sparkplug: %s", text)
            self._bridge.troubles[HOST_AWAY] = text
            if self._dialect.broker.fallbacks:
                self.end()
                raise Unfit("the primary host is not online there")

    def _give_birth(self) -> None:
        dialect, connection = self._dialect, self._connection
        self._bridge.troubles.pop(HOST_AWAY, None)
        voice = Voice(self._bridge, connection, dialect.devices, dialect.topic, dialect.now)
        custody = Custody(self._outbox, dialect.settings.hold, connection.habits, self._clerk.do)
        feed = Feed(
            self._outbox, Reader.SPARKPLUG, self._pace, lambda: min(connection.room, custody.room)
        )
        controls = [self._bd_seq, Metric(REBIRTH, Type.BOOLEAN, False)]
        voice.bear_node(controls, node_metrics(self._bridge))
        self._life, self._born = _Life(voice, custody, feed), True
        for name in self._bridge.devices:
            voice.update(name)

    def _speak(self, life: _Life) -> None:
        voice, _, feed = life
        while self._changed and self._connection.room > 0:
            del self._changed[name := next(iter(self._changed))]
            voice.update(name)
        notices = self._bridge.results.notices[Reader.SPARKPLUG]
        while notices and self._connection.room > 0:
            name, result = notices.popleft()
            if name in self._bridge.devices:
                voice.report(name, "result", result, None, historical=False)
        if monotonic() >= self._node_due and self._connection.room > 0:
            self._node_due = monotonic() + NODE_EVERY
            self._tend(life)
        for letter in feed.due(lambda letter: letter.device not in voice.mute):
            self._deliver(life, letter)

    def _tend(self, life: _Life) -> None:
        voice, custody, feed = life
        # Devices that were born only to deliver records die again.
        if not custody.busy and feed.wait is None:
            for name in list(voice.alive):
                voice.update(name)
        if voice.mute:
            self._bridge.troubles[REFUSED] = next(iter(voice.mute.values()))
        else:
            self._bridge.troubles.pop(REFUSED, None)
        if voice.may_speak_again():
            self._life = None
        voice.update_node(node_metrics(self._bridge))
        custody.settle(self._connection.heard_at)

    def _deliver(self, life: _Life, letter: Letter) -> None:
        historical = life.custody.is_backlog(letter)
        stored = historical and letter.route == "result" and self._outbox.stored_at(letter.id)
        time = round(stored * 1000) if stored else None
        sent = life.voice.report(letter.device, letter.route, letter.payload, time, historical)
        if isinstance(sent, TooLarge):
            why = documents.aside_reason(sent)
            self._clerk.do(Errand(lambda: self._outbox.set_aside(letter.id, Reader.SPARKPLUG, why)))
        elif sent:
            life.custody.sent(letter, self._dialect.topic("DDATA", letter.device), sent)

    def _hear(self, messages: list[Incoming]) -> None:
        for message in messages:
            levels = message.topic.split("/")
            if len(levels) == 3:
                self._hear_host(message)
            elif levels[2] == "DCMD":
                contain("sparkplug command", self._command, levels[4], message)
            elif self._life and levels[2] == "DDATA":
                self._life.custody.echoed(message.topic, message.payload, message.arrived)
            elif levels[2] == "NCMD" and not message.retained:
                with suppress(ValueError):
                    if codec.decode(message.payload).get(REBIRTH) is True:
                        self._life = None

    def _hear_host(self, message: Incoming) -> None:
        try:
            state = msgspec.json.decode(message.payload, type=HostState)
        except ValueError as error:
            log.warning("sparkplug: %s is not a STATE of Sparkplug 3.0: %s", message.topic, error)
            return
        if self._host and state.timestamp < self._host.timestamp:
            return  # the will of an earlier connection of the host
        if state != self._host:  # it has gone, or has connected anew and may have missed something
            self._host, self._life = state, None

    def _command(self, device: str, message: Incoming) -> None:
        for name, shown in self._dialect.commands.take(device, message).items():
            if self._life:
                metrics = self._dialect.devices[device].command(name, shown)
                self._life.voice.show(device, list(metrics))
