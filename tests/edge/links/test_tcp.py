"""The TCP link against servers on loopback."""

import select
import socket
from contextlib import closing, suppress

import pytest

from edge.config import LineConfig
from edge.config.model import Address
from edge.links import stale, tcp
from edge.links.serial import SerialLink
from edge.links.tcp import TcpLink
from protocols.errors import LinkDown
from tests.system.peers import PATIENCE, free_port, until


@pytest.fixture
def address():
    return Address("127.0.0.1", free_port())


@pytest.fixture
def server(address):
    with socket.create_server(address) as server:
        server.settimeout(PATIENCE)
        yield server


@pytest.fixture
def link(address):
    line = LineConfig(
        name="yard", kind="tcp", target=str(address), peer=address, baud=9600, parity="none"
    )
    with closing(TcpLink(line)) as link:
        yield link


def accept(server):
    far = server.accept()[0]
    far.settimeout(PATIENCE)
    return far


def test_bytes_arrive_in_order_whether_split_or_joined(link, server):
    link.send(b"wake")
    with accept(server) as far:
        assert far.recv(99) == b"wake"
        assert link.receive(0.01) == b""
        for byte in (b"a", b"b"):
            far.sendall(byte)
            assert link.receive(PATIENCE) == byte
        far.sendall(joined := bytes(range(256)) * 40)
        heard = b""
        while len(heard) < len(joined):
            heard += link.receive(PATIENCE)
        assert heard == joined


def test_a_refusal_names_the_peer_and_the_next_use_tries_again(link, address):
    with pytest.raises(LinkDown, match=f"{address}: Connection refused"):
        link.send(b"lost")
    with socket.create_server(address) as server:
        link.send(b"found")
        with accept(server) as far:
            assert far.recv(99) == b"found"


def test_last_words_are_read_before_a_hang_up_and_then_it_reconnects(link, server):
    link.receive(0)
    with accept(server) as far:
        far.sendall(b"record")
    assert link.receive(PATIENCE) == b"record"
    with pytest.raises(LinkDown, match="closed the connection"):
        link.receive(PATIENCE)
    link.send(b"again")
    with accept(server) as far:
        assert far.recv(99) == b"again"


def test_a_reset_is_a_lost_link(link, server):
    link.receive(0)
    with accept(server) as far:
        far.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, stale.RESET)
    with pytest.raises(LinkDown, match="reset"):
        link.receive(PATIENCE)


def test_discard_forgets_only_what_has_arrived(link, server):
    link.receive(0)
    with accept(server) as far:
        far.sendall(b"old")
        until(lambda: select.select([link._socket], [], [], 0)[0])
        link.discard()
        far.sendall(b"new")
        assert link.receive(PATIENCE) == b"new"


def test_the_kernel_is_told_to_probe_a_silent_peer(link, server):
    link.receive(0)
    option = link._socket.getsockopt
    assert option(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    assert option(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == tcp.PROBE_AFTER
    assert option(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == tcp.UNACKED_MS


def test_a_peer_that_takes_nothing_is_dropped_and_gets_nothing_late(link, server, monkeypatch):
    monkeypatch.setattr(tcp, "TIMEOUT", 0.3)
    link.receive(0)
    with accept(server) as far:
        with pytest.raises(LinkDown, match="timed out"):
            link.send(bytes(32 << 20))
        ended_cleanly = False
        with suppress(ConnectionResetError):
            while far.recv(1 << 20):
                pass
            ended_cleanly = True
        assert not ended_cleanly, "the kernel went on to deliver what was left"


def test_a_device_server_gets_nothing_late_either(server, address):
    target = f"socket://{address}"
    line = LineConfig(
        name="l", kind="serial", target=target, peer=address, baud=9600, parity="none"
    )
    with closing(SerialLink(line)) as link:
        link.receive(0)
        with accept(server) as far:
            with pytest.raises(LinkDown, match="was lost"):
                link.send(bytes(32 << 20))
            with pytest.raises(ConnectionResetError):
                sum(map(len, iter(lambda: far.recv(1 << 20), b"")))


def test_closing_with_nothing_on_its_way_is_a_plain_hang_up(link, server):
    link.receive(0)
    with accept(server) as far:
        link.close()
        assert far.recv(99) == b""
