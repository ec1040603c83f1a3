"""The UDP link against sockets on loopback."""

import socket
from contextlib import ExitStack, closing

import pytest

from edge.config import LineConfig
from edge.config.model import Address
from edge.config.tables import LineTable
from edge.links.udp import UdpLink
from protocols.errors import LinkDown
from tests.system.peers import free_port

PATIENCE = 30


@pytest.fixture
def opened():
    with ExitStack() as stack:
        yield stack


def peer(opened, port=0, host="127.0.0.1"):
    udp = opened.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    udp.bind((host, port))
    udp.settimeout(PATIENCE)
    return udp


def link_to(opened, far, **options):
    address = Address(*far.getsockname())
    line = LineConfig(
        name="bar",
        kind="udp",
        target=str(address),
        peer=address,
        baud=9600,
        parity="none",
        options=LineTable(**options),
    )
    return opened.enter_context(closing(UdpLink(line)))


def greet(link, far):
    """The address that the link sends from."""
    link.send(b"hello")
    data, sender = far.recvfrom(100)
    assert data == b"hello"
    return sender


def test_datagrams_come_one_by_one_and_can_be_discarded(opened):
    link = link_to(opened, far := peer(opened))
    near = greet(link, far)
    for data in (b"one", b"", b"two", b"three"):
        far.sendto(data, near)
    assert [link.receive(PATIENCE), link.receive(PATIENCE)] == [b"one", b"two"]
    link.discard()
    assert link.receive(0.01) == b""


def test_strangers_are_ignored(opened):
    link = link_to(opened, far := peer(opened))
    near = greet(link, far)
    peer(opened).sendto(b"another port", near)
    peer(opened, far.getsockname()[1], "127.0.0.2").sendto(b"another host", near)
    far.sendto(b"answer", near)
    assert link.receive(PATIENCE) == b"answer"


def test_closing_leaves_late_answers_behind(opened):
    link = link_to(opened, far := peer(opened))
    old = greet(link, far)
    link.close()
    while (new := greet(link, far)) == old:  # the kernel draws ports at random
        link.close()
    far.sendto(b"late", old)
    far.sendto(b"answer", new)
    assert link.receive(PATIENCE) == b"answer"


def test_lines_share_a_local_port(opened):
    port, fars = free_port(), [peer(opened), peer(opened)]
    links = [link_to(opened, far, local_port=port) for far in fars]
    for reopened in links:
        assert [greet(*pair)[1] for pair in zip(links, fars, strict=True)] == [port, port]
        peer(opened).sendto(b"stranger", ("127.0.0.1", port))
        for far, data in zip(fars, (b"first", b"second"), strict=True):
            far.sendto(data, ("127.0.0.1", port))
        assert [link.receive(PATIENCE) for link in links] == [b"first", b"second"]
        reopened.close()


def test_a_local_port_that_is_taken_is_named(opened):
    port = peer(opened).getsockname()[1]
    link = link_to(opened, peer(opened), local_port=port)
    with pytest.raises(LinkDown, match=f"from port {port}: Address already in use"):
        link.send(b"hello")


def test_an_unreachable_port_is_reported_and_the_link_comes_back(opened):
    link = link_to(opened, far := peer(opened, port := free_port()))
    far.close()
    link.send(b"hello")
    with pytest.raises(LinkDown, match="Connection refused"):
        link.receive(PATIENCE)
    assert greet(link, peer(opened, port))


def test_the_name_is_looked_up_again_only_after_silence(opened, monkeypatch):
    link, now, looked_up = link_to(opened, far := peer(opened)), [0], []
    found = socket.getaddrinfo(*far.getsockname(), type=socket.SOCK_DGRAM)
    monkeypatch.setattr("edge.links.udp.monotonic", lambda: now[0])
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: looked_up.append(now[0]) or found)
    for now[0] in (0, 8, 16, 40):
        far.sendto(b"answer", greet(link, far))
        assert link.receive(PATIENCE) == b"answer"
        link.close()
    assert looked_up == [0, 40]
