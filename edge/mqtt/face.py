"""Keeps a connection to the broker, on a thread of its own. The lines never wait for it.

While that thread sleeps, a line publishes its own news. Waking the thread, and passing Python's
lock to and fro, would take longer than the publish.
"""

import logging
import os
import weakref
from contextlib import suppress
from time import monotonic, sleep
from typing import Protocol

from edge.config import Broker
from edge.mqtt.connection import BrokerError, Connection, Unfit, Will, dial
from edge.mqtt.habits import STEADY, Habits
from edge.mqtt.sender import RECEIPT_WITHIN
from edge.mqtt.session import FAREWELL
from edge.runtime import Bridge, Device
from edge.runtime.supervisor import Worker, contain
from protocols.errors import NotStored

log = logging.getLogger(__name__)

FIRST_RETRY = 0.25
MAX_RETRY = 3.0
#: Linux wakes a broker on this box on the sender's core, where it would wait for the line's turn.
MAKE_WAY = 0.00005
UNSTEADY_AFTER = 3  # short connections in a row
#: Alarms of the connection. Each code is the name of the dialect, `_` and one of these.
FAULTS = ("offline", "stalled", "unsteady")


class Session(Protocol):
    def note_change(self, device: str) -> bool:
        """Called on any thread. True if it has told the change, so that no turn is needed."""

    def note_letters(self) -> bool:
        """Likewise, when the outbox may have something new."""

    def turn(self, wake: int) -> None:
        """Say what is due, then wait a little for the broker or for the descriptor `wake`."""

    def end(self) -> None:
        """The bridge stops."""

    def free_taken(self) -> None:
        """The connection is over, however that came."""


class Dialect(Protocol):
    """A set of topics. Each has a connection of its own, because a connection has one will."""

    name: str
    client_id: str
    #: The codes that its sessions raise.
    alarms: tuple[str, ...]

    def will(self) -> Will: ...

    def begin(self, connection: Connection) -> Session: ...


class MqttFace:
    def __init__(self, broker: Broker, bridge: Bridge, dialect: Dialect) -> None:
        self._brokers = [(choice, Habits(broker.max_packet)) for choice in broker.choices]
        #: Which of them is tried next, and why each has failed since the last connection.
        self._turn = 0
        self._causes: dict[int, str] = {}
        self._habits = self._brokers[0][1]
        self._dialect = dialect
        self._bridge = bridge
        self._session: Session | None = None
        self._retry = 0.0
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        weakref.finalize(self, os.close, self._bell)  # not at `stop`: a line may be ringing then
        self._worker = Worker(dialect.name, self._step, self._ring)

    def start(self) -> None:
        bridge, name = self._bridge, self._dialect.name
        bridge.store.outbox.watchers.append(self._note_letters)
        bridge.watchers.append(self._note_change)
        bridge.connected[name], bridge.pulses[name] = False, lambda: self._worker.pulse
        self._worker.start()

    def stop(self) -> None:
        self._worker.stop()
        self._worker.join(FAREWELL + 2 if self._session else 0.5)
        bridge, name = self._bridge, self._dialect.name
        bridge.store.outbox.watchers.remove(self._note_letters)
        bridge.watchers.remove(self._note_change)
        del bridge.connected[name], bridge.pulses[name]
        bridge.brokers.pop(name, None)
        own = (f"{name}_{fault}" for fault in FAULTS)
        for code in (*own, *self._dialect.alarms):
            bridge.troubles.pop(code, None)

    def _ring(self) -> None:
        os.eventfd_write(self._bell, 1)

    def _note_change(self, device: Device) -> None:
        """A bug in telling must not reach the driver, which would take its commit for failed."""
        contain(self._dialect.name, self._tell_change, device.name)

    def _note_letters(self) -> None:
        contain(self._dialect.name, self._tell_letters)

    def _tell_change(self, device: str) -> None:
        if (session := self._session) and not session.note_change(device):
            self._ring()

    def _tell_letters(self) -> None:
        if session := self._session:
            if session.note_letters():
                sleep(MAKE_WAY)
            else:
                self._ring()

    def _step(self) -> None:
        broker, habits = self._brokers[self._turn]
        try:
            connection = dial(broker, self._dialect.client_id, self._dialect.will(), habits)
        except BrokerError as error:
            habits.start_afresh()
            self._fail(error, move_on=True)
            if not self._turn:  # each has been tried
                self._pause()
            return
        if self._worker.stopping.is_set():  # it took so long that a successor may be running
            connection.close()
            return
        began = monotonic()
        try:
            self._serve(broker, connection)
        except (BrokerError, NotStored) as error:
            lasted, unfit = monotonic() - began, isinstance(error, Unfit)
            if not (unfit or connection.ended_by_message):
                habits.lost(lasted)
            if unsteady := habits.losses >= UNSTEADY_AFTER:
                self._alarm(
                    "unsteady",
                    f"broker {broker.address}: connections end as soon as they are made ({error}); "
                    "check the network, the broker's log, and that client_id is ours alone",
                )
            self._fail(error, move_on=unfit or unsteady or habits.stall is not None)
            if lasted > 2 * MAX_RETRY or connection.ended_by_message:
                self._retry = 0
            self._pause()

    def _fail(self, error: Exception, move_on: bool) -> None:
        self._causes[self._turn] = f"broker {self._brokers[self._turn][0].address}: {error}"
        self._alarm("offline", ". ".join(self._causes.values()) + "; records are kept")
        self._turn = (self._turn + 1) % len(self._brokers) if move_on else 0

    def _pause(self) -> None:
        self._retry = min(2 * self._retry + FIRST_RETRY, MAX_RETRY)
        self._worker.stopping.wait(self._retry)

    def _alarm(self, fault: str, text: str | None) -> None:
        name, troubles = self._dialect.name, self._bridge.troubles
        if self._worker.stopping.is_set():  # the codes may be a successor's
            return
        if text is None:
            troubles.pop(f"{name}_{fault}", None)
        elif troubles.get(f"{name}_{fault}") != text:
            log.warning("%s: %s", name, text)
            troubles[f"{name}_{fault}"] = text

    def _serve(self, broker: Broker, connection: Connection) -> None:
        name, bridge, habits = self._dialect.name, self._bridge, connection.habits
        version = 5 if connection.five else "3.1.1"
        log.info("%s: broker %s: connected, MQTT %s", name, broker.address, version)
        if habits is not self._habits:  # another broker, and the same records wait
            habits.stall, habits.limit_grew, self._habits = self._habits.stall, True, habits
        self._causes = {}
        self._alarm("offline", None)
        self._session = session = self._dialect.begin(connection)
        bridge.connected[name], bridge.brokers[name] = True, str(broker.address)
        began = monotonic()
        try:
            while not self._worker.stopping.is_set():
                self._review(habits, monotonic() - began)
                session.turn(self._bell)
                self._worker.pulse = monotonic()
                with suppress(BlockingIOError):
                    os.eventfd_read(self._bell)
            session.end()
        finally:
            self._session = None
            if not self._worker.stopping.is_set():
                bridge.connected[name] = False
                del bridge.brokers[name]
            connection.abandon()
            session.free_taken()

    def _review(self, habits: Habits, lasted: float) -> None:
        """These alarms outlast a connection, so that the next one tells consumers of them."""
        if lasted >= STEADY:
            habits.steady()
            self._alarm("unsteady", None)
        if lasted >= 2 * RECEIPT_WITHIN:  # or the stall would have ended this connection too
            habits.stall = None
        self._alarm("stalled", habits.stall and f"the broker holds up {habits.stall.text}")
