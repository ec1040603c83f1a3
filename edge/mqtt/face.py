"""Keeps a connection to the broker, on a thread of its own. The lines never wait for it."""

import logging
import os
from contextlib import suppress
from time import monotonic

from edge.config import Broker
from edge.mqtt import documents
from edge.mqtt.connection import BrokerError, dial
from edge.mqtt.session import FAREWELL, Session
from edge.runtime import Bridge, Device
from edge.runtime.supervisor import Worker

log = logging.getLogger(__name__)

FIRST_RETRY = 0.25
MAX_RETRY = 3.0


class MqttFace:
    def __init__(self, broker: Broker, bridge: Bridge) -> None:
        self._broker = broker
        self._bridge = bridge
        self._session: Session | None = None
        self._retry = 0.0
        self._trouble = ""
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._worker = Worker("mqtt", self._step, self._ring)
        bridge.store.outbox.on_add = self._ring
        for device in bridge.devices.values():
            device.watchers.append(self._note_change)

    def start(self) -> None:
        self._worker.start()

    def stop(self) -> None:
        self._worker.stop()
        self._worker.join(FAREWELL + 2 if self._session else 0.5)

    def _ring(self) -> None:
        os.eventfd_write(self._bell, 1)

    def _note_change(self, device: Device) -> None:
        if session := self._session:
            session.note_change(device.name)
            self._ring()

    def _step(self) -> None:
        began = monotonic()
        try:
            self._serve()
        except BrokerError as error:
            if str(error) != self._trouble:
                log.warning("broker %s: %s; records are kept", self._broker.address, error)
            self._trouble = str(error)
            lasted = monotonic() - began > 2 * MAX_RETRY
            self._retry = FIRST_RETRY if lasted else min(2 * self._retry + FIRST_RETRY, MAX_RETRY)
            self._worker.stopping.wait(self._retry)

    def _serve(self) -> None:
        broker = self._broker
        connection = dial(broker, broker.client_id, (f"{broker.root}/status", documents.WILL))
        log.info("broker %s: connected, MQTT %s", broker.address, 5 if connection.five else "3.1.1")
        self._trouble = ""
        self._session = session = Session(self._bridge, connection, broker.root)
        try:
            while not self._worker.stopping.is_set():
                session.turn(self._bell)
                with suppress(BlockingIOError):
                    os.eventfd_read(self._bell)
            session.end()
        finally:
            self._session = None
            connection.abandon()
            session.free_taken()
