"""A subscriber without a thread, which times a message from its cause."""

import select
import socket
import time

from paho.mqtt import client as paho

from tests.system.peers import PATIENCE, until

DATAGRAM = b"K#7;T#41;BE17:2;"


class Stopwatch:
    def __init__(self, site):
        self._heard = []
        self._udp = site.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _c, _d, m: self._heard.append((m.topic, time.perf_counter()))
        client.connect("127.0.0.1", site.broker.open_port, keepalive=0)
        client.subscribe("#")
        site.callback(client.disconnect)

    def time(self, cause, topic, patience=PATIENCE):
        """Seconds from calling `cause` to a message on `topic`; None if none comes."""
        while self._read(0):
            pass
        self._heard.clear()
        began = time.perf_counter()
        cause()
        while not (arrivals := [when for heard, when in self._heard if heard == topic]):
            if not self._read(max(began + patience - time.perf_counter(), 0)):
                return None
        return arrivals[0] - began

    def time_rival(self, rival, patience=PATIENCE):
        address = "127.0.0.1", rival.port
        return self.time(lambda: self._udp.sendto(DATAGRAM, address), rival.topic, patience)

    def wait_for(self, rival):
        until(lambda: self.time_rival(rival, 2), f"a message on {rival.topic}", 120)

    def _read(self, timeout):
        if readable := select.select([self._client.socket()], [], [], timeout)[0]:
            assert self._client.loop_read() == paho.MQTT_ERR_SUCCESS
        return readable
