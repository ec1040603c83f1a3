"""The front panel's face: its LEDs, and the commands that are bound to its contacts."""

import threading
import uuid
from collections.abc import Mapping

from edge.config.panel import bound_devices
from edge.links.gpio import GpioLink
from edge.runtime import Bridge, Device
from edge.runtime.line import Line
from edge.runtime.supervisor import Worker
from edge.store import CommandRef
from protocols.declaration import Value
from protocols.panel import Settings

BLINK = 0.5


class PanelFace:
    def __init__(self, line: Line, bridge: Bridge) -> None:
        (self._device,) = line.devices.values()
        settings = self._device.config.settings
        assert isinstance(line.link, GpioLink)
        assert isinstance(settings, Settings)
        self._pins, self._contacts = line.link, settings.contacts
        self._bridge = bridge
        self._before: Mapping[str, Value] = {}
        self._lock = threading.Lock()
        self._phase = False
        self._worker = Worker("panel", self._step)

    def start(self) -> None:
        self._bridge.watchers.append(self._follow)
        self._follow(self._device)  # after a reload, its line is ahead of us
        self._worker.start()

    def stop(self) -> None:
        self._bridge.watchers.remove(self._follow)
        self._worker.stop()
        self._worker.join(1)

    def show(self) -> None:
        bridge, self._phase = self._bridge, not self._phase
        sick = (d.snapshot.quality != "good" or d.alarms for d in bridge.devices.values())
        lit = {
            "run_led": self._phase and not bridge.stalled(),
            "broker_led": bool(bridge.connected) and all(bridge.connected.values()),
            "fault_led": bool(bridge.alarms()) or any(sick),
        }
        for line in bridge.lines:
            good = [device.snapshot.quality == "good" for device in line.devices.values()]
            lit[f"line_leds.{line.name}"] = all(good) or (any(good) and self._phase)
        self._pins.light(lit)

    def _step(self) -> None:
        self.show()
        self._worker.stopping.wait(BLINK)

    def _follow(self, device: Device) -> None:
        if device is not self._device:
            return
        with self._lock:
            before, now = self._before, device.snapshot.points
            self._before = now
        for name, contact in self._contacts.items():
            if not (contact.command and now.get(name)) or before.get(name):
                continue
            for target in bound_devices(contact, self._bridge.config.devices):
                kinds = {command.name: command.kind for command in target.declaration.commands}
                # Found active at the start, it may have been so for days: only a stop is not late.
                if name in before or kinds[contact.command] == "stop":
                    ref = CommandRef(
                        target.name, f"{name}-{uuid.uuid4().hex[:12]}", contact.command
                    )
                    self._bridge.gate.submit(ref, {}, self._bridge.clock.monotonic())
