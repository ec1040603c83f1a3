"""The edge node on one connection: births, data and deaths, in the specification's order."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from time import monotonic

import msgspec

from edge.config import Broker
from edge.config.tables import SparkplugTable
from edge.mqtt.connection import BrokerError, Connection, Incoming, Will
from edge.mqtt.session import FAREWELL
from edge.mqtt.sparkplug import codec
from edge.mqtt.sparkplug.codec import Metric, Type
from edge.mqtt.sparkplug.commands import Commands
from edge.mqtt.sparkplug.custody import Custody
from edge.mqtt.sparkplug.metrics import DeviceMetrics, milliseconds, node_metrics
from edge.runtime import Bridge, Snapshot
from edge.runtime.supervisor import contain
from edge.store import Reader
from protocols.errors import NotStored

log = logging.getLogger(__name__)

NAMESPACE = "spBv1.0"
REBIRTH = "Node Control/Rebirth"
CONNECTIONS = "sparkplug_connections"
NODE_EVERY = 1.0


class HostState(msgspec.Struct):
    online: bool
    timestamp: int


class Sparkplug:
    """The `Dialect`: what outlives a connection."""

    name = "sparkplug"

    def __init__(self, settings: SparkplugTable, broker: Broker, bridge: Bridge) -> None:
        self.client_id = f"{broker.client_id}-sparkplug"
        self.settings = settings
        self.bridge = bridge
        self.devices: dict[str, DeviceMetrics] = {}
        self._described: object = None
        self.commands = Commands(bridge.gate, bridge.store.notes, self.devices)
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
        with suppress(NotStored), self.bridge.store.transaction(durable=False) as tx:
            tx.count(CONNECTIONS)
        return node

    def _bd_seq(self) -> Metric:
        return Metric("bdSeq", Type.INT64, self._connections % 256)


class Node:
    def __init__(self, dialect: Sparkplug, connection: Connection, bd_seq: Metric) -> None:
        self._dialect = dialect
        self._bridge = dialect.bridge
        self._connection = connection
        self._bd_seq = bd_seq
        self._seq = 0
        self._host: HostState | None = None
        #: None until the node is born.
        self._custody: Custody | None = None
        #: What the host knows of the node, and of the points of each device that is alive.
        self._told: dict[str, object] = {}
        self._alive: dict[str, dict[str, object]] = {}
        self._changed: dict[str, None] = {}
        self._stamps: dict[str, int] = {}
        self._node_due = 0.0
        topics = [dialect.topic("NCMD"), dialect.topic("DCMD", "+"), dialect.topic("DDATA", "+")]
        if host := dialect.settings.primary_host:
            topics.append(f"{NAMESPACE}/STATE/{host}")
        for topic in topics:
            connection.subscribe(topic, partial(_insist, topic))

    def note_change(self, device: str) -> None:
        self._changed[device] = None

    def turn(self, wake: int) -> None:
        if self._dialect.describe_devices():
            self._custody = None
        wanted = not self._dialect.settings.primary_host or (self._host and self._host.online)
        if self._custody is None and wanted and self._connection.settled:
            self._give_birth()
        if self._custody:
            with suppress(NotStored):  # `alarms` tells of it; points and stops must go on
                self._speak(self._custody)
        for message in self._connection.pump(NODE_EVERY / 2, wake):
            self._hear(message)

    def end(self) -> None:
        deadline = monotonic() + FAREWELL
        if self._custody:
            self._publish_death()
        while not self._connection.settled and monotonic() < deadline:
            self._connection.pump(0.1)
        if self._connection.settled:
            self._connection.close()

    def free_taken(self) -> None:
        """Nothing: what was still held may not have reached the host."""

    def _give_birth(self) -> None:
        self._seq, self._alive = 0, {}
        self._custody = Custody(self._bridge.store.outbox, self._dialect.settings.hold)
        metrics = node_metrics(self._bridge)
        self._told = {metric.name: metric.value for metric in metrics}
        self._publish("NBIRTH", "", [self._bd_seq, Metric(REBIRTH, Type.BOOLEAN, False), *metrics])
        for name in self._bridge.devices:
            self._update(name)

    def _publish_death(self) -> None:
        death = codec.encode([self._bd_seq], self._dialect.now(), None)
        self._connection.publish(self._dialect.topic("NDEATH"), death, lambda _: None)

    def _speak(self, custody: Custody) -> None:
        while self._changed and self._connection.room > 0:
            del self._changed[name := next(iter(self._changed))]
            self._update(name)
        notices = self._bridge.results.notices[Reader.SPARKPLUG]
        while notices and self._connection.room > 0:
            name, result = notices.popleft()
            if name in self._bridge.devices:
                self._report(name, "result", result, historical=False)
        for letter in custody.due() if self._connection.room > 0 else ():
            sent = self._report(*letter[1:], historical=custody.is_backlog(letter))
            custody.sent(letter, sent)
        if monotonic() >= self._node_due and self._connection.room > 0:
            self._node_due = monotonic() + NODE_EVERY
            if not custody.busy:  # devices that were born only to deliver records die again
                for name in list(self._alive):
                    self._update(name)
            if news := _news(node_metrics(self._bridge), self._told):
                self._publish("NDATA", "", news)
            custody.settle(self._connection.heard_at)

    def _snapshot(self, name: str) -> Snapshot:
        device = self._bridge.devices.get(name)
        return device.snapshot if device else Snapshot()

    def _metrics(self, name: str) -> DeviceMetrics:
        return self._dialect.devices.get(name) or DeviceMetrics(None)

    def _update(self, name: str) -> None:
        snapshot = self._snapshot(name)
        if snapshot.quality != "good":
            if self._alive.pop(name, None) is not None:
                self._publish("DDEATH", name, [])
        elif not self._alive.get(name):
            self._bear(name, snapshot)
        elif news := _news(self._metrics(name).points(snapshot), self._alive[name]):
            self._publish("DDATA", name, news)

    def _bear(self, name: str, snapshot: Snapshot) -> None:
        """A device that is not good is born with its points marked so, and knows none of them."""
        metrics = self._metrics(name)
        self._alive[name] = {}
        if snapshot.quality == "good":
            _news(metrics.points(snapshot), self._alive[name])
        self._publish("DBIRTH", name, metrics.birth(snapshot))

    def _report(self, name: str, route: str, text: bytes, historical: bool) -> bytes:
        if name not in self._alive:
            self._bear(name, self._snapshot(name))
        metrics, time = self._metrics(name).letter(route, text)
        time, last = time or self._dialect.now(), self._stamps.get(f"{name}/{route}", 0)
        if 0 <= last - time < 1000:  # a historian keeps one value to a millisecond
            time = last + 1
        self._stamps[f"{name}/{route}"] = time
        stamped = (metric._replace(time=time, historical=historical) for metric in metrics)
        return self._publish("DDATA", name, stamped)

    def _publish(self, verb: str, device: str, metrics: Iterable[Metric]) -> bytes:
        payload = codec.encode(metrics, self._dialect.now(), self._seq)
        self._seq = (self._seq + 1) % 256
        topic = self._dialect.topic(verb, device)
        if refusal := self._connection.too_large(topic, payload):  # what follows would be void
            raise BrokerError(f"{topic}: {refusal}")
        self._connection.publish(topic, payload)
        return payload

    def _hear(self, message: Incoming) -> None:
        levels = message.topic.split("/")
        if len(levels) == 3:
            self._hear_host(message)
        elif levels[2] == "DCMD":
            contain("sparkplug command", partial(self._command, levels[4], message))
        elif self._custody and levels[2] == "DDATA":
            self._custody.echoed(message.payload, message.arrived)
        elif self._custody and not message.retained:
            with suppress(ValueError):
                if codec.decode(message.payload).get(REBIRTH) is True:
                    self._custody = None

    def _hear_host(self, message: Incoming) -> None:
        try:
            state = msgspec.json.decode(message.payload, type=HostState)
        except ValueError as error:
            log.warning("sparkplug: %s is not a STATE of Sparkplug 3.0: %s", message.topic, error)
            return
        if self._host and state.timestamp < self._host.timestamp:
            return  # the will of an earlier connection of the host
        known, self._host = self._host, state
        if self._custody and not state.online:
            self.end()
            raise BrokerError("the primary host went offline")
        if state != known:  # it has connected anew, and may have missed something
            self._custody = None

    def _command(self, device: str, message: Incoming) -> None:
        for name, shown in self._dialect.commands.take(device, message).items():
            metrics = list(self._metrics(device).command(name, shown))
            if metrics and self._custody and device in self._alive:
                self._publish("DDATA", device, metrics)


def _news(metrics: Iterable[Metric], told: dict[str, object]) -> list[Metric]:
    """Those that the host does not know yet. They count as told from now on."""
    news = [metric for metric in metrics if told.get(metric.name, ...) != metric.value]
    told.update((metric.name, metric.value) for metric in news)
    return news


def _insist(topic: str, refusal: str | None) -> None:
    if refusal:
        raise BrokerError(f"it refuses the subscription to {topic} ({refusal}); check its ACL")
