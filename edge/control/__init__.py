"""The local socket by which `status` and `trace` ask the running bridge. It is read-only.

A question is one line of JSON. The answer is JSON too, and then the socket is closed.
"""

import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from edge import payload, report
from edge.runtime import Bridge
from edge.runtime.supervisor import Worker
from edge.store import memory
from edge.validation import show, suggest
from protocols.errors import NotStored

log = logging.getLogger(__name__)

MAX_QUESTION = 1024
PATIENCE = 5.0


class ControlError(Exception):
    pass


@contextmanager
def _short(path: Path) -> Iterator[str]:
    """A socket's path may have 107 bytes, and its folder's may be longer than that."""
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class ControlFace:
    def __init__(self, bridge: Bridge) -> None:
        self._bridge = bridge
        self._server = socket.socket(socket.AF_UNIX)
        self._path: Path | None = None
        self._worker = Worker("control", self._step)

    def start(self) -> None:
        try:
            path = (
                memory.runtime_folder() / f"{memory.name_for(self._bridge.config.state_dir)}.sock"
            )
            path.unlink(missing_ok=True)  # of a bridge that was killed; we hold the store's lock
            with _short(path) as short:
                self._server.bind(short)
            path.chmod(0o660)
        except OSError as error:
            log.warning("`status` and `trace` will not work: %s", error)
            return
        self._path = path
        self._server.listen()
        self._worker.start()

    def stop(self) -> None:
        self._worker.stop()
        if self._path:
            self._path.unlink(missing_ok=True)
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _step(self) -> None:
        with suppress(OSError):
            connection = self._server.accept()[0]
            with connection, connection.makefile("rb") as file:
                connection.settimeout(PATIENCE)
                if question := file.readline(MAX_QUESTION):
                    connection.sendall(payload.encode(self._answer(question)))

    def _answer(self, line: bytes) -> dict[str, Any]:
        devices = self._bridge.devices
        try:
            question = dict(payload.decode(line))
            if "trace" not in question:
                return report.status(self._bridge)
            if (name := str(question["trace"])) not in devices:
                return {"error": f"there is no device {show(name)}{suggest(name, devices)}"}
            return {"frames": report.trace(devices[name], int(question.get("after", 0)))}
        except (ValueError, TypeError, NotStored) as error:
            return {"error": str(error)}


def find(state_dir: Path | None) -> Path:
    """The socket of the bridge on this state directory, or of the only one that runs."""
    name = f"{memory.name_for(state_dir) if state_dir else '*'}.sock"
    running, denied = [], False
    for folder in memory.runtime_folders():
        denied |= folder.exists() and not os.access(folder, os.R_OK | os.X_OK)
        for path in folder.glob(name):
            try:
                _connect(path).close()
                running.append(path)
            except OSError as error:
                denied |= isinstance(error, PermissionError)
    if len(running) > 1:
        raise ControlError("several bridges are running; name the config of one")
    if not running:
        raise ControlError("no bridge is running" + " that this user may ask; try sudo" * denied)
    return running[0]


def ask(path: Path, question: dict[str, object]) -> dict[str, Any]:
    try:
        with _connect(path) as connection, connection.makefile("rb") as file:
            connection.sendall(payload.encode(question) + b"\n")
            answer: dict[str, Any] = payload.decode(file.read())
    except (OSError, ValueError) as error:
        raise ControlError(f"the bridge does not answer: {error}") from None
    if "error" in answer:
        raise ControlError(answer["error"])
    return answer


def _connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(2 * PATIENCE)
        with _short(path) as short:
            connection.connect(short)
    except OSError:
        connection.close()
        raise
    return connection
