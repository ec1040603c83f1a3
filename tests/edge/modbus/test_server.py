"""Raw frames to the real server."""

import socket
from contextlib import contextmanager
from decimal import Decimal

import pytest

from edge.config import ModbusConfig
from edge.config.model import Address
from edge.config.tables import ModbusTable
from edge.modbus.server import ModbusFace
from tests.edge.toy import Mixed, Work
from tests.system.peers import free_port


@contextmanager
def serving(plant, **options):
    address = Address("127.0.0.1", free_port())
    face = ModbusFace(ModbusConfig(listen=address, options=ModbusTable(**options)), plant.bridge)
    face.start()
    with socket.create_connection(address, timeout=30) as client:

        def ask(request):
            body = bytes.fromhex(request)
            client.sendall(b"\x12\x34\0\0" + len(body).to_bytes(2) + body)
            head = client.recv(6, socket.MSG_WAITALL)
            assert head[:4] == b"\x12\x34\0\0"
            return client.recv(head[5]).hex(" ").upper()

        yield ask
    face.stop()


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
