"""A paho client that reaches a `Broker`: over TCP or WebSocket, with TLS, a proxy and a login.

All that we use of paho beyond its public names is in this module.
"""

import socket
from base64 import b64encode
from collections.abc import Callable
from functools import cache
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.reasoncodes import ReasonCode

from edge.config.model import Address, Broker, Proxy

CONNECT_TIMEOUT = 5.0
READ_AHEAD = 4096  # bytes


class Client(paho.Client):
    proxy: Proxy | None = None

    def ping(self) -> None:
        """paho pings by the broker's keep-alive, which may be an hour."""
        self._send_pingreq()

    @property
    def awaits_pong(self) -> bool:
        return self._ping_t > 0

    def _sock_recv(self, bufsize: int) -> bytes:
        """paho compares each error with those of `ssl`, which would load it for a plain socket."""
        if self._sock and not self._ssl:
            return self._sock.recv(bufsize)
        return super()._sock_recv(bufsize)

    def _sock_send(self, buf: bytes | bytearray) -> int:
        """paho drops a packet whose WebSocket frame was written in part, as on a slow link."""
        sent = self._sock.send(buf) if self._sock and not self._ssl else super()._sock_send(buf)
        if not sent:
            raise BlockingIOError
        return sent

    def _create_socket(self) -> Any:
        """paho leaves a WebSocket pong unmasked, and RFC 6455 tells a server to hang up on that."""
        sock: Any = super()._create_socket()
        if self.transport == "websockets":
            frame = type(sock)._create_frame
            sock._create_frame = lambda opcode, data, _masked=1: frame(None, opcode, data, 1)
        return sock

    def _create_socket_connection(self) -> socket.socket:
        """paho's own way through a proxy needs PySocks."""
        if self.proxy:
            return _tunnel(self.proxy, Address(self.host, self.port))
        sock = socket.create_connection((self.host, self.port), self.connect_timeout)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock


class Publisher(Client):
    """For one connection, whose owner keeps the list of what the broker has yet to confirm.

    So paho need keep no copy of a publish, nor anything for a thread to wait on.
    """

    #: Called with the packet id and the reason of each PUBACK.
    on_answer: Callable[[int, ReasonCode], None]
    #: paho asks the socket three times for each packet, and each time Python's lock may pass on.
    _unread = b""
    _nobody_waits = paho.MQTTMessageInfo(0)

    @property
    def has_unread(self) -> bool:
        """Bytes have come that `select` no longer shows."""
        sock = self._sock
        return bool(self._unread or (sock and hasattr(sock, "pending") and sock.pending()))

    def post(self, topic: str, payload: bytes, qos: int, retain: bool) -> int:
        """Returns the packet id, which is 0 at QoS 0."""
        self._raise_for_invalid_topic(name := topic.encode())
        mid = qos and self._mid_generate()
        self._send_publish(mid, name, payload, qos, retain, info=self._nobody_waits)
        return mid

    def _sock_recv(self, bufsize: int) -> bytes:
        if self.transport != "tcp":
            return super()._sock_recv(bufsize)
        data = self._unread or super()._sock_recv(max(bufsize, READ_AHEAD))
        self._unread = data[bufsize:]
        return data[:bufsize]

    def _handle_pubackcomp(self, _command: str) -> MQTTErrorCode:
        body = self._in_packet["packet"]
        if len(body) < 2 or (reason := _puback_reason(body[2] if body[2:] else 0)) is None:
            return MQTTErrorCode.MQTT_ERR_PROTOCOL
        self.on_answer(int.from_bytes(body[:2]), reason)
        return MQTTErrorCode.MQTT_ERR_SUCCESS


@cache
def _puback_reason(code: int) -> ReasonCode | None:
    try:
        return ReasonCode(PacketTypes.PUBACK, identifier=code)
    except (KeyError, ValueError):
        return None


def make_client(
    broker: Broker,
    client_id: str,
    five: bool = True,
    *,
    kind: type[Client] = Client,
    clean_session: bool | None = None,
    manual_ack: bool = False,
    reconnect: bool = False,
) -> Client:
    """Ready for `connect(*broker.address)`, which raises `OSError` if the broker is out of reach.

    For failover, make one for each of `broker.choices`. `clean_session` is for MQTT 3.1.1 alone.
    """
    client = kind(
        CallbackAPIVersion.VERSION2,
        client_id,
        clean_session=clean_session,
        protocol=MQTTProtocolVersion.MQTTv5 if five else MQTTProtocolVersion.MQTTv311,
        transport="websockets" if broker.websocket else "tcp",
        reconnect_on_failure=reconnect,
        manual_ack=manual_ack,
    )
    client.connect_timeout, client.proxy = CONNECT_TIMEOUT, broker.proxy
    if broker.websocket:
        client.ws_set_options(broker.websocket)
    if broker.username:
        client.username_pw_set(broker.username, broker.password)
    if broker.tls:
        client.tls_set_context(broker.tls)
    return client


def _tunnel(proxy: Proxy, target: Address) -> socket.socket:
    from http.client import HTTPConnection, HTTPException  # 1 MB, and few sites have a proxy

    host = f"[{target.host}]" if ":" in target.host else target.host.encode("idna").decode()
    headers = {"Host": f"{host}:{target.port}"}
    if proxy.username:
        login = b64encode(f"{proxy.username}:{proxy.password or ''}".encode()).decode()
        headers["Proxy-Authorization"] = f"Basic {login}"
    http = HTTPConnection(*proxy.address, timeout=CONNECT_TIMEOUT)
    http.set_tunnel(host, target.port, headers)
    try:
        http.connect()
    except (OSError, HTTPException) as error:
        http.close()
        cause = str(getattr(error, "strerror", None) or error).strip()[:100]
        mend = "proxy_username and proxy_password_file" if " 407 " in cause else "proxy"
        raise OSError(
            f"proxy {proxy.address}: {cause}; check {mend}, and that it allows port {target.port}"
        ) from None
    sock: socket.socket = http.sock
    return sock
