"""What `scan` sends, and what `trace` says."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import BadReply, FrameError, LinkDown, NoReply
from protocols.service import Frame
from protocols.ulink.blocks import Layout
from protocols.ulink.driver import DECLARATION
from protocols.ulink.service import SERVICE
from protocols.ulink.simulated_plant import SimulatedPlant
from tests.protocols.ulink.samples import BRIEF, DELIVERY, NO_STOCK, STOCK, extended
from tests.protocols.ulink.test_scripted_plant import (
    IDLE,
    NAK,
    PENDING,
    SEND,
    WAKE,
    ask,
    block,
    say,
)

RESULT = "result: ticket 12345678, truck 0345, 8.00 of ABCD1234"
MEANINGS = {
    WAKE: "wake plant 1",
    IDLE: "idle plant 1",
    PENDING: "ACK, status A: all is well, results pending",
    ask(SEND): "ticket 1001, truck 12, load size 8.00, mix C30",
    ask("T0061001\r"): "cancel ticket 1001",
    ask("W00101-Feb-1999 11:53\r"): "set the clock to 01-Feb-1999 11:53",
    say("T021D1001\r"): "failure for 1001, status D: the buffer is full",
    say(extended()): RESULT,
    say(extended())[:90]: "the start of the result (cut short)",
    say("T014\rsmudge\r"): "result that cannot be read: it has 1 fields, and needs 82",
    say(DELIVERY) + say("T020\rNONE\r"): "delivery: 55000 lb of Sand #1; delivery: none",
    say(STOCK): "inventory: -2345.6 tons of SAND",
    say(NO_STOCK): "inventory: GOLD is not known",
    NAK + block(BRIEF): f"NAK, status R: the message was not received well; block 1: {RESULT}",
    block("T015\r").replace(b"15", b"19"): "block 1: ask for the next delivery (bad checksum)",
    block("T015\r")[:-2]: "block 1: purge results (cut short)",
    Layout(crc_form="hex", crc_start="stx").split(b"T015\r")[0]: (
        'block 1: purge results (crc_form = "hex", crc_from = "stx")'
    ),
}


@pytest.mark.parametrize(("data", "meaning"), MEANINGS.items(), ids=range(len(MEANINGS)))
def test_meanings(data, meaning):
    assert SERVICE.explain(Frame("received", data), None) == meaning


pieces = st.builds(
    lambda data, start, end: data[start:][: end or None],
    st.sampled_from(list(MEANINGS)),
    st.sampled_from([0, 0, 0, 1, 3, 9]),
    st.integers(0, 90),
)


@given(st.lists(pieces | st.binary(max_size=6), max_size=12))
def test_any_bytes_give_one_line_or_a_frame_error(parts):
    with suppress(FrameError):
        line = SERVICE.explain(Frame("received", b"".join(parts)[:2048]), None)
        assert line
        assert line.isprintable()


def scan(works):
    found = []
    for probe in SERVICE.probes("serial" if works.link.byte_time else "tcp"):
        with suppress(NoReply):
            if probe.ask(works.link, works.clock.advance):
                found.append(probe.settings["plant"])
    return found


def test_a_scan_only_wakes_and_leaves_the_plant_idle(works):
    works.yard.plants = {"3": works.plant}
    works.load(1)
    assert scan(works) == ["3"]
    assert {frame[:3] for frame in works.link.sent} == {WAKE[:3], IDLE[:3]}
    assert [frame for frame in works.link.sent if b"  3" in frame][-1] == b"\x16\x16\x1b  3\x04"
    assert (len(works.plant.heard), len(works.plant.results)) == (0, 1)


def test_a_late_ack_is_not_taken_for_the_next_plant(works):
    works.yard.plants, works.yard.answer_time = {"3": SimulatedPlant()}, 0.3
    assert scan(works) == []


def test_a_scan_of_silence_takes_about_10_s(works):
    works.yard.plants, began = {}, works.clock.time
    for baud in DECLARATION.bauds if works.link.byte_time else [0]:
        works.link.byte_time = baud and 10 / baud
        works.link.send = lambda data: None  # a port buffers, and the probe waits for the wire
        assert scan(works) == []
    assert works.clock.time - began < 10


def test_a_scan_names_an_echo_and_a_dead_link(serial, tcp):
    serial.link.echo = tcp.link.down = True
    with pytest.raises(BadReply, match="local_echo"):
        scan(serial)
    with pytest.raises(LinkDown):
        scan(tcp)
