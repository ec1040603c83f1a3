"""The way from the bridge to its broker: a loopback proxy that can swallow all without a word."""

import select
import socket
import threading
from contextlib import suppress

from tests.system.peers import free_port


class Uplink:
    """A connection that has lost bytes stays open and silent, as behind a NAT that forgot it."""

    def __init__(self, broker_port):
        self._broker = "127.0.0.1", broker_port
        self.port = free_port()
        self._server = socket.create_server(("127.0.0.1", self.port))
        #: Each open socket, and where its bytes go: None is nowhere.
        self._onward = {}
        self._swallowing = self._ending = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending = True
        self._thread.join()
        for each in (self._server, *self._onward):
            each.close()

    def swallow(self, on):
        self._swallowing = on

    def _run(self):
        while not self._ending:
            for ready in select.select([self._server, *self._onward], [], [], 0.1)[0]:
                if ready is self._server:
                    self._accept()
                elif ready in self._onward:
                    self._pass_on(ready)

    def _accept(self):
        near, _ = self._server.accept()
        try:
            far = socket.create_connection(self._broker)
        except OSError:
            near.close()
            return
        for each in (near, far):
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._onward |= {near: far, far: near}

    def _pass_on(self, source):
        if self._swallowing and (other := self._onward[source]):
            self._onward[source] = self._onward[other] = None
        target = self._onward[source]
        with suppress(OSError):
            if data := source.recv(1 << 16):
                if target:
                    target.sendall(data)
                return
        for each in filter(None, (source, target)):
            del self._onward[each]
            each.close()
