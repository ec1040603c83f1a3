"""A serial port or device server as a `Link`."""

import select
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import monotonic

import serial

from edge.config import LineConfig
from edge.links.ports import PORT_ERRORS, open_port
from protocols.errors import BadReply, LinkDown

CHUNK = 4096
MAX_DISCARD = 16  # chunks; a line that babbles on is not waited for
ECHO_TIMEOUT = 0.3
REOPEN_AFTER = 0.5  # so that thirty devices do not each wait for the same dead device server


class SerialLink:
    def __init__(self, line: LineConfig) -> None:
        self.byte_time = line.byte_time
        self._line = line
        self._port: serial.Serial | None = None
        self._unread = b""
        self._refusal = ""
        self._reopen_at = 0.0

    def send(self, data: bytes) -> None:
        with self._open() as port:
            port.write(data)
        if self._line.options.local_echo:
            self._strip_echo(data)

    def receive(self, timeout: float) -> bytes:
        unread, self._unread = self._unread, b""
        return unread or self._read(timeout)

    def discard(self) -> None:
        self._unread = b""
        for _ in range(MAX_DISCARD):
            if not self._read(0):
                break

    def close(self) -> None:
        port, self._port, self._unread = self._port, None, b""
        if port is not None:
            with suppress(*PORT_ERRORS):
                if not self._line.peer:
                    port.reset_output_buffer()  # what has not gone out by now must not go late
            with suppress(*PORT_ERRORS):
                port.close()

    def _strip_echo(self, sent: bytes) -> None:
        deadline = monotonic() + len(sent) * self.byte_time + ECHO_TIMEOUT
        heard = b""
        while sent not in heard:
            chunk = self._read(max(deadline - monotonic(), 0))
            if not chunk or len(heard) > len(sent) + CHUNK:
                raise BadReply(
                    "the adapter did not echo the request; check the wiring, "
                    "or remove local_echo from the line"
                )
            heard += chunk
        before, _, after = heard.partition(sent)
        self._unread += before + after

    def _read(self, timeout: float) -> bytes:
        with self._open() as port:
            if not port.timeout:
                return port.read(CHUNK) if select.select([port], [], [], timeout)[0] else b""
            deadline, first = monotonic() + timeout, b""
            while not first and monotonic() < deadline:
                first = port.read(1)
            return first + port.read(min(port.in_waiting, CHUNK))

    @contextmanager
    def _open(self) -> Iterator[serial.Serial]:
        """Closes at the first fault, or a replugged adapter comes back under another name."""
        if self._port is None:
            if monotonic() < self._reopen_at:
                raise LinkDown(self._refusal)
            try:
                self._port = open_port(self._line)
            except LinkDown as error:
                self._refusal, self._reopen_at = str(error), monotonic() + REOPEN_AFTER
                raise
        try:
            yield self._port
        except PORT_ERRORS as error:
            self.close()
            raise LinkDown(f"{self._line.target} was lost: {error}") from None
