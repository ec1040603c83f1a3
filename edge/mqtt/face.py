"""Keeps a connection to the broker, on a thread of its own. The lines never wait for it."""

import logging
import os
import weakref
from contextlib import suppress
from time import monotonic
from typing import Protocol

from edge.config import Broker
from edge.mqtt.connection import BrokerError, Connection, Will, dial
from edge.mqtt.session import FAREWELL
from edge.runtime import Bridge, Device
from edge.runtime.supervisor import Worker
from protocols.errors import NotStored

log = logging.getLogger(__name__)

FIRST_RETRY = 0.25
MAX_RETRY = 3.0


class Session(Protocol):
    def note_change(self, device: str) -> None:
        """Called on any thread."""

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

    def will(self) -> Will: ...

    def begin(self, connection: Connection) -> Session: ...


class MqttFace:
    def __init__(self, broker: Broker, bridge: Bridge, dialect: Dialect) -> None:
        self._broker = broker
        self._dialect = dialect
        self._bridge = bridge
        self._session: Session | None = None
        self._retry = 0.0
        self._trouble = ""
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        weakref.finalize(self, os.close, self._bell)  # not at `stop`: a line may be ringing then
        self._worker = Worker(dialect.name, self._step, self._ring)

    def start(self) -> None:
        bridge, name = self._bridge, self._dialect.name
        bridge.store.outbox.watchers.append(self._ring)
        bridge.watchers.append(self._note_change)
        bridge.connected[name], bridge.pulses[name] = False, lambda: self._worker.pulse
        self._worker.start()

    def stop(self) -> None:
        self._worker.stop()
        self._worker.join(FAREWELL + 2 if self._session else 0.5)
        bridge, name = self._bridge, self._dialect.name
        bridge.store.outbox.watchers.remove(self._ring)
        bridge.watchers.remove(self._note_change)
        del bridge.connected[name], bridge.pulses[name]
        bridge.troubles.pop(f"{name}_offline", None)

    def _ring(self) -> None:
        os.eventfd_write(self._bell, 1)

    def _note_change(self, device: Device) -> None:
        if session := self._session:
            session.note_change(device.name)
            self._ring()

    def _step(self) -> None:
        began, name = monotonic(), self._dialect.name
        try:
            self._serve()
        except (BrokerError, NotStored) as error:
            if self._worker.stopping.is_set():
                return
            trouble = f"broker {self._broker.address}: {error}; records are kept"
            if trouble != self._trouble:
                log.warning("%s: %s", name, trouble)
            self._trouble = self._bridge.troubles[f"{name}_offline"] = trouble
            lasted = monotonic() - began > 2 * MAX_RETRY
            self._retry = FIRST_RETRY if lasted else min(2 * self._retry + FIRST_RETRY, MAX_RETRY)
            self._worker.stopping.wait(self._retry)

    def _serve(self) -> None:
        dialect = self._dialect
        connection = dial(self._broker, dialect.client_id, dialect.will())
        if self._worker.stopping.is_set():  # it took so long that a successor may be running
            connection.close()
            return
        version = 5 if connection.five else "3.1.1"
        log.info("%s: broker %s: connected, MQTT %s", dialect.name, self._broker.address, version)
        self._trouble = ""
        self._bridge.troubles.pop(f"{dialect.name}_offline", None)
        self._session = session = dialect.begin(connection)
        self._bridge.connected[dialect.name] = True
        try:
            while not self._worker.stopping.is_set():
                session.turn(self._bell)
                self._worker.pulse = monotonic()
                with suppress(BlockingIOError):
                    os.eventfd_read(self._bell)
            session.end()
        finally:
            self._session = None
            if not self._worker.stopping.is_set():
                self._bridge.connected[dialect.name] = False
            connection.abandon()
            session.free_taken()
