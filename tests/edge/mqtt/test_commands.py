from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge import payload
from edge.mqtt import commands
from edge.mqtt.connection import Incoming
from edge.store import Reader
from tests.edge.toy import Plant


def take(plant, body, retained=False, age=0):
    topic = "plant/bridge/t/a/command/mix"
    commands.take(plant.gate, Incoming(topic, body, retained, plant.clock.monotonic() - age))
    plant.run()


@pytest.mark.parametrize(
    "body",
    [
        b'{"id": "x"}',
        b'\xef\xbb\xbf {"id": "x", "args": null, "expires": null}\r\n',
        b'{"args": {"litres": 2}, "id": "x", "expires": "2030-01-31T13:00:01+01:00"}',
    ],
)
def test_a_command_is_taken(plant, body):
    take(plant, body)
    assert plant.a.driver.ran == ["x"]


@pytest.mark.parametrize(
    ("body", "command_id", "code"),
    [
        (b"", None, "malformed"),
        (b"\xff\xfe", None, "malformed"),
        (b"[]", None, "malformed"),
        (b'{"args": {"id": "inner"}}', None, "malformed"),
        (b'{"id": ""}', None, "malformed"),
        (b'{"id": 1.5}', None, "malformed"),
        (b'{"id": "%s"}' % (b"x" * 129), None, "malformed"),
        (b'{"id": 7, "litres": 2}', 7, "malformed"),
        (b'{"id": "x", "args": [1]}', "x", "malformed"),
        (b'{"id": "x", "args": {"litres": NaN}}', "x", "malformed"),
        (b'{"id": "x", "args": {"litres": 1e99999999999999999999}}', "x", "malformed"),
        (b'{"id": "x", "expires": "2099-01-31T12:00:00"}', "x", "malformed"),
        (b'{"id": "x", "expires": "2030-01-31T11:59:59Z"}', "x", "expired"),
        (b'{"args": %s, "id": "x"}' % (b"[" * 9999 + b"]" * 9999), "x", "too_deep"),
        (b'{"args": {"a": "%s"}, "id": "x"}' % (b"[" * 2**18), "x", "too_large"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_bad_message_is_rejected_under_its_id_if_it_has_one(plant, body, command_id, code):
    take(plant, body)
    assert plant.outcomes() + plant.notices() == [(command_id, "rejected", code)]
    assert plant.a.driver.ran == []


def test_a_retained_command_is_rejected_and_clearing_it_is_no_command(plant):
    take(plant, b'{"id": "x"}', retained=True)
    take(plant, b"", retained=True)
    assert plant.outcomes() + plant.notices() == [("x", "rejected", "retained")]


def test_a_command_that_lay_in_the_socket_of_a_frozen_bridge_is_late(plant):
    take(plant, b'{"id": "x"}', age=31)
    assert plant.outcomes() == [("x", "rejected", "expired")]


def test_any_bytes_get_exactly_one_answer(tmp_path):
    plant = Plant(tmp_path)
    pieces = [b"{", b"}", b"[", b'"id"', b":", b",", b'"', b"\\", b'"args"', b"1", b"\xff", b"null"]

    @given(st.lists(st.sampled_from(pieces), max_size=12).map(b"".join))
    def answered(body):
        plant.bridge.results.notices[Reader.JSON].clear()
        before = len(plant.outcomes())
        take(plant, body)
        assert len(plant.outcomes()) - before + len(plant.notices()) == 1

    answered()


def test_decimals_never_pass_through_a_float():
    text = b'{"a":0.10,"b":12345678901234567.89}'
    assert payload.decode(text)["b"] == Decimal("12345678901234567.89")
    assert payload.encode(payload.decode(text)) == text
