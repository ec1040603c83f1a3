"""The notify protocol of sd_notify(3). Outside systemd it does nothing."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Systemd:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        limit = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self.feed_every = int(limit) / 4e6 if limit.isdecimal() and ours else float("inf")
        self._fed_at = float("-inf")

    def tell(self, state: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)

    def feed_watchdog(self) -> None:
        if self.feed_every < float("inf") and time.monotonic() >= self._fed_at + self.feed_every:
            self._fed_at = time.monotonic()
            self.tell("WATCHDOG=1")

    @contextmanager
    def reloading(self) -> Iterator[None]:
        self.tell(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        yield
        self.tell("READY=1")
