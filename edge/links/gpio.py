"""The front panel's pins, on gpiozero."""

import sys
import threading
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any

from edge.config import LineConfig
from protocols.errors import LinkDown
from protocols.panel import Settings

DEBOUNCE = 0.02
RETRY = 30.0


class GpioLink:
    def __init__(self, line: LineConfig) -> None:
        settings = line.devices[0].settings
        assert isinstance(settings, Settings)
        self._settings = settings
        self._parts: dict[str, Any] = {}
        self._leds: dict[str, Any] = {}
        #: Contacts that became active since the last read, however briefly.
        self._touched: set[str] = set()
        self._refusal, self._retry_at = "", 0.0
        self._lock = threading.RLock()

    def read(self) -> Mapping[str, bool]:
        self._open()
        touched = {self._touched.pop() for _ in range(len(self._touched))}
        states = {name: bool(part.value) for name, part in self._parts.items()}
        for name, contact in self._settings.contacts.items():
            states[name] = name in touched or states[name] == (contact.active == "closed")
        return states

    def switch(self, relay: str, on: bool) -> None:
        self._open()
        self._parts[relay].value = on

    def light(self, lit: Mapping[str, bool]) -> None:
        """From any thread. It does nothing while the pins are not open."""
        with self._lock:
            for name, led in self._leds.items():
                led.value = lit.get(name, False)

    def close(self) -> None:
        with self._lock:
            self.light({})
            for name, relay in self._settings.relays.items():
                if name in self._parts:
                    self._parts[name].value = relay.safe == "on"
            for part in (*self._parts.values(), *self._leds.values()):
                part.close()
            self._parts, self._leds = {}, {}

    def _open(self) -> None:
        if self._parts or self._leds:
            return
        if monotonic() < self._retry_at:
            raise LinkDown(self._refusal)
        import gpiozero

        try:
            with self._lock, warnings.catch_warnings():
                warnings.simplefilter("ignore")  # one for each pin library that it tries in vain
                self._claim(gpiozero)
        except gpiozero.BadPinFactory:
            self._refusal = "this machine has no GPIO that gpiozero can use; on a Pi install lgpio"
        except (gpiozero.GPIOZeroError, OSError, *_lgpio_errors()) as error:
            self._refusal = f"the GPIO pins cannot be had: {error}"
        else:
            return
        self.close()
        self._retry_at = monotonic() + RETRY
        raise LinkDown(self._refusal)

    def _claim(self, gpiozero: Any) -> None:
        for name, relay in self._settings.relays.items():
            self._parts[name] = gpiozero.OutputDevice(
                relay.pin, active_high=not relay.active_low, initial_value=relay.safe == "on"
            )
        for name, contact in self._settings.contacts.items():
            self._parts[name] = part = gpiozero.DigitalInputDevice(
                contact.pin, pull_up=True, bounce_time=DEBOUNCE
            )
            edge = "when_activated" if contact.active == "closed" else "when_deactivated"
            setattr(part, edge, partial(self._touch, name))
        for name, pin in self._settings.leds.items():
            self._leds[name] = gpiozero.OutputDevice(pin)

    def _touch(self, name: str) -> None:
        self._touched.add(name)


def _lgpio_errors() -> tuple[type[Exception], ...]:
    """gpiozero lets these through, as for a pin that the kernel has given to a UART."""
    with suppress(KeyError):
        return (sys.modules["lgpio"].error,)
    return ()
