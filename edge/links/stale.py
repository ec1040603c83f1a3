"""What is left on a link from before must not be taken for new, in either direction."""

import fcntl
import socket
import struct
import termios
from collections.abc import Callable
from contextlib import suppress

MAX_DISCARD = 16  # reads; a peer that babbles on is not waited for
RESET = struct.pack("ii", 1, 0)  # linger for no time


def discard_unread(receive: Callable[[float], bytes], most: int = MAX_DISCARD) -> None:
    for _ in range(most):
        if not receive(0):
            break


def discard_unsent(connection: socket.socket) -> None:
    """Call before `close`, after which the kernel would go on, and deliver a command late."""
    with suppress(OSError, ValueError):
        if any(fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4))):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET)
