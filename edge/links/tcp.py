"""A TCP connection to equipment, as a `Link`."""

import select
import socket

from edge.config import LineConfig
from edge.links.stale import discard_unread, discard_unsent
from protocols.errors import LinkDown

CHUNK = 4096
TIMEOUT = 3.0  # to connect, and to hand a message to the kernel
UNACKED_MS = 5000  # after which TCP gives up, instead of delivering a command minutes late
PROBE_AFTER = 10  # seconds of silence


def tune(connection: socket.socket) -> None:
    """Send at once, and notice a peer that has gone without a word."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNACKED_MS)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, PROBE_AFTER)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 2)


class TcpLink:
    byte_time = 0.0

    def __init__(self, line: LineConfig) -> None:
        assert line.peer
        self._peer = line.peer
        self._socket: socket.socket | None = None

    def send(self, data: bytes) -> None:
        try:
            self._open().sendall(data)
        except OSError as error:
            raise self._lost(str(error.strerror or error)) from None

    def receive(self, timeout: float) -> bytes:
        try:
            connection = self._open()
            if not select.select([connection], [], [], timeout)[0]:
                return b""
            data = connection.recv(CHUNK)
        except OSError as error:
            raise self._lost(str(error.strerror or error)) from None
        if not data:
            raise self._lost("the equipment closed the connection")
        return data

    def discard(self) -> None:
        discard_unread(self.receive)

    def close(self) -> None:
        connection, self._socket = self._socket, None
        if connection:
            discard_unsent(connection)
            connection.close()

    def _open(self) -> socket.socket:
        if self._socket is None:
            self._socket = socket.create_connection(self._peer, TIMEOUT)
            tune(self._socket)
        return self._socket

    def _lost(self, cause: str) -> LinkDown:
        self.close()
        return LinkDown(f"TCP to {self._peer}: {cause}")
