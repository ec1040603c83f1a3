"""Datagrams to and from one peer, as a `Link`. Each `receive` gives one datagram.

Unless the line has a `local_port`, `close` also leaves the port behind, so that no answer to an
earlier request can arrive afterwards. A driver may do that before every request.
"""

import select
import socket
from time import monotonic
from typing import Any

from edge.config import LineConfig
from edge.links.stale import discard_unread
from protocols.errors import LinkDown

KIND = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
MAX_DATAGRAM = 4096
MAX_DISCARD = 64
LOOK_UP_AFTER = 10.0  # seconds of silence; a peer that answers needs no name server


class UdpLink:
    byte_time = 0.0

    def __init__(self, line: LineConfig) -> None:
        assert line.peer
        self._peer = line.peer
        self._local_port = line.options.local_port
        self._socket: socket.socket | None = None
        self._found: tuple[socket.AddressFamily, Any] | None = None
        self._found_until = 0.0

    def send(self, data: bytes) -> None:
        try:
            (self._socket or self._open()).send(data)
        except OSError as error:
            raise self._lost(error) from None

    def receive(self, timeout: float) -> bytes:
        deadline = monotonic() + timeout
        try:
            udp = self._socket or self._open()
            while select.select([udp], [], [], max(deadline - monotonic(), 0))[0]:
                try:
                    data = _from_peer(udp) if self._local_port else udp.recv(MAX_DATAGRAM)
                except BlockingIOError:  # the kernel found its checksum bad
                    data = b""
                if data:
                    self._found_until = monotonic() + LOOK_UP_AFTER
                    return data
                if monotonic() > deadline:
                    break
        except OSError as error:
            raise self._lost(error) from None
        return b""

    def discard(self) -> None:
        discard_unread(self.receive, MAX_DISCARD)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _open(self) -> socket.socket:
        """Connected, so the kernel drops strangers' datagrams and sorts those of a shared port."""
        family, address = self._look_up()
        self._socket = udp = socket.socket(family, KIND)
        if self._local_port:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            udp.bind(("", self._local_port))
        udp.connect(address)
        return udp

    def _look_up(self) -> tuple[socket.AddressFamily, Any]:
        if self._found is None or monotonic() > self._found_until:
            found = socket.getaddrinfo(*self._peer, type=socket.SOCK_DGRAM)
            family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
            self._found, self._found_until = (family, address), monotonic() + LOOK_UP_AFTER
        return self._found

    def _lost(self, error: OSError) -> LinkDown:
        self.close()
        local = f" from port {self._local_port}" if self._local_port else ""
        return LinkDown(f"UDP to {self._peer}{local}: {error.strerror}; check address and port")


def _from_peer(udp: socket.socket) -> bytes:
    """Between bind and connect, a shared port can catch another line's datagram."""
    data, sender = udp.recvfrom(MAX_DATAGRAM)
    return data if sender == udp.getpeername() else b""
