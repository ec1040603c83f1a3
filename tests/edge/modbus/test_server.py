"""Raw frames to the real server."""

import socket
from contextlib import ExitStack, suppress
from decimal import Decimal

import pytest

from edge import __version__
from tests.edge.modbus.master import serving
from tests.edge.toy import Mixed, Work


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("01 03 0000 0005", "01 03 0A 00 01 03 E8 00 00 00 01 00 00"),
        ("01 03 0010 0003", "01 03 06 00 00 02 D9 00 FA"),
        ("01 04 0010 0003", "01 04 06 00 00 02 D9 00 FA"),
        ("02 03 0012 0002", "02 03 04 FF FF 00 00"),
        ("01 03 03E7 0001", "01 03 02 00 00"),
        ("01 03 2000 0001", "01 83 02"),
        ("01 03 0000 007E", "01 83 03"),
        ("09 03 0000 0001", "09 83 0A"),
        ("01 01 0000 0001", "01 81 01"),
        ("01 06 0010 0001", "01 86 01"),
        ("01 03 0000", "01 83 03"),
        ("01 03 0462 0002", "01 83 02"),
    ],
)
def test_frames(plant, request_, reply):
    plant.a.commit(Work(), Mixed(Decimal("2.50")))
    plant.run()
    with serving(plant) as ask:
        assert ask(request_) == reply


def test_values_are_withheld_while_the_device_is_not_good(plant):
    with serving(plant) as ask:
        assert ask("01 03 0000 0001") == "01 03 02 00 00"
        assert ask("01 03 0010 0001") == "01 83 0B"
        plant.run()
        assert ask("01 03 0011 0001") == "01 03 02 02 D9"
        plant.a.driver.points["level"] = 1
        plant.run(1)
        assert ask("01 03 0011 0001") == "01 03 02 00 64"
        plant.a.lose("silent")
        assert ask("01 03 0000 0005") == "01 03 0A 00 02 03 E9 00 00 00 00 FF FF"
        assert ask("01 03 000F 0001") == "01 03 02 00 00"
        assert ask("01 03 000F 0002") == "01 83 0B"


def test_last_values_and_word_order_by_setting(plant):
    plant.run()
    plant.a.lose("silent")
    with serving(plant, serve_stale=True, word_order="low_first") as ask:
        assert ask("01 03 0010 0002") == "01 03 04 02 D9 00 00"
        assert ask("01 03 0000 0001") == "01 03 02 00 02"


def test_device_identification(plant):
    with serving(plant) as ask:
        reply = bytes.fromhex(ask("01 2B 0E 01 00"))
        assert ask("01 2B 0E 09 00") == "01 AB 03"
    objects = b"\x00\x0bplantbridge\x01\x0bplantbridge\x02%c" % len(__version__)
    assert reply == b"\x01\x2b\x0e\x01\x83\x00\x00\x03" + objects + __version__.encode()


def is_closed(connection):
    with suppress(ConnectionError):
        return connection.recv(1) == b""
    return True


@pytest.mark.parametrize("garbage", [b"GET / HTTP/1.1\r\n\r\n", b"\0\1\0\0\xff\xff\1", bytes(64)])
def test_garbage_closes_its_own_connection_only(plant, garbage):
    with serving(plant) as ask, socket.create_connection(ask.address, timeout=30) as other:
        other.sendall(garbage)
        assert is_closed(other)
        assert ask("01 03 0000 0001") == "01 03 02 00 00"


def test_requests_split_and_joined_are_answered_in_order(plant):
    stream = b"".join(bytes.fromhex(f"000{n} 0000 0006 01 03 0000 0001") for n in range(3))
    with serving(plant) as ask, socket.create_connection(ask.address, timeout=30) as other:
        other.sendall(stream[:5])
        ask("01 03 0000 0001")
        other.sendall(stream[5:])
        replies = other.makefile("rb").read(33)
    assert [replies[n + 1] for n in (0, 11, 22)] == [0, 1, 2]


def test_connections_are_capped_and_idle_ones_closed(plant):
    with serving(plant, max_connections=2, idle_timeout=1) as ask, ExitStack() as stack:
        idle, surplus = (
            stack.enter_context(socket.create_connection(ask.address, timeout=30)) for _ in "12"
        )
        with suppress(ConnectionError):
            surplus.sendall(bytes.fromhex("0001 0000 0006 01 03 0000 0001"))
        assert is_closed(surplus)
        idle.sendall(bytes.fromhex("0001 0000 0006 01 03 0000 0001"))
        assert len(idle.recv(99)) == 11
        assert is_closed(idle)


@pytest.mark.parametrize(
    ("options", "served"),
    [
        ({"allow_read": ("127.0.0.0/8",)}, True),
        ({"allow_read": ("192.0.2.0/24", "::1")}, False),
        ({"allow_read": (), "allow_write": ("127.0.0.1",)}, True),
    ],
)
def test_allow_read(plant, options, served):
    with serving(plant, **options) as ask:
        assert ask("01 03 0000 0001") == ("01 03 02 00 00" if served else "")
