"""The listener against literal frames, which share no code with the wire module."""

from decimal import Decimal

import pytest

from edge import payload
from protocols.gastro_io.listener import LISTENING
from protocols.listening import Exchange, Heard
from protocols.testing import Ear

POLL_1 = bytes.fromhex("5A 00 05 0F 44 31 31 46 0D")
POLL_2 = bytes.fromhex("5A 00 05 0F 44 31 32 45 0D")
LINES = "one receiver", "two receivers", "udp"
any_line = pytest.mark.parametrize("line", LINES)


def frame(code, text):
    counted = bytes([len(text) + 2, code]) + text.encode()
    return b"Z\0" + counted + bytes([-sum(counted) % 256]) + b"\r"


def till(text, code=0x0E):
    return "master", frame(code, f"D1{text}")


def device(text, code=0x0E):
    return "equipment", frame(code, f"D1{text}")


def damaged(said):
    side, data = said
    return side, data[:-2] + bytes([data[-2] ^ 1]) + data[-1:]


ONE, TWO, PLAIN = ("master", POLL_1), ("master", POLL_2), till("", 0x0F)
IDLE = [ONE, device("3"), TWO, device("0")]


def play(line, script, ear=None, end=1.5):
    ear = ear or Ear("gastro-io", {"address": 1}, kind="udp" if line == "udp" else "serial")
    for side, data in script:
        ear.hear("both" if line == "one receiver" else side, data)
        ear.wait(0.05)
    ear.wait(end)
    return ear


def story(ear):
    """Products, and a ? for each doubt."""
    kept = ear.events("booking") + ear.events("in_doubt")
    return [getattr(r, "product", "?") for r in ear.host.records if r in kept]


@any_line
def test_the_examples_of_the_specification(line):
    by_channel, by_product = device("3K#7;T#41;CE17"), device("0K# 7;T#041;B>1:2:17.50")
    ear = play(line, [*IDLE, ONE, damaged(by_channel), ONE, by_channel, TWO, by_product])
    assert [(b.waiter, b.table, b.channel, b.product, b.price) for b in ear.host.records] == [
        (7, 41, 17, None, None),
        (7, 41, None, 1, Decimal("17.50")),
    ]
    points = ear.host.points
    assert (points["bookings"], points["last_quantity"], points["retries"]) == (2, 2, 1)


STORIES = {
    "a repeat is one": ([ONE, device("3BE1"), ONE, device("3BE1"), TWO, device("0")], [1]),
    "two alike are two": ([ONE, device("3BE1"), TWO, device("0BE1"), ONE, device("3BE1")], [1] * 3),
    "a repeat adds": ([ONE, device("3BE1"), ONE, device("3BE1;BE2"), TWO, device("0")], [1, 2]),
    "a poll goes unheeded": ([ONE, ONE, device("3BE1"), TWO, device("0BE2")], [1, 2]),
    "the tap loses a poll": ([device("3BE1"), TWO, device("0BE2")], [1, 2]),
    "the tap damages a poll": ([damaged(ONE), device("3BE1"), TWO, device("0BE2")], [1, 2]),
    "the tap loses an answer": ([ONE, TWO, device("0BE2"), ONE, device("3")], ["?", 2]),
    "the tap damages an answer": ([ONE, damaged(device("3BE1")), TWO, device("0")], ["?"]),
    "the tap damages a turn": ([damaged(ONE), damaged(device("3BE1")), TWO, device("0")], ["?"]),
    "the tap loses a turn": ([ONE, device("3BE1"), ONE, device("3BE3")], [1, "?", 3]),
    "two answers are noise": (
        [ONE, damaged(device("3BE1")), TWO, damaged(device("0")), ONE, device("3BE3")],
        ["?", 3],
    ),
    "no Nx": ([PLAIN, device("BE1"), PLAIN, device("BE1"), PLAIN, device("")], [1, 1]),
    "no Nx, and noise": ([PLAIN, damaged(device("BE1")), PLAIN, device("BE2")], ["?", 2]),
    "only the till has Nx": ([ONE, device("BE1"), TWO, device("BE1")], [1, 1]),
    "configuration": (
        [ONE, device("3BE1"), till("", 0x11), device("BE9", 0x12), ONE, device("3BE1")],
        [1],
    ),
    "a till that books": ([till("1B>5"), device("3"), TWO, device("0")], []),
    "neighbours": (
        [
            *(("master", frame(0x0F, "D21")), ("equipment", frame(0x0E, "D23BE9"))),
            *(("master", frame(0x0F, "K11")), ("equipment", frame(0x0E, "K13BE9"))),
            *(("master", frame(0x0F, "D31")), ONE, device("3BE1")),
        ],
        [1],
    ),
}


@any_line
@pytest.mark.parametrize("name", STORIES)
def test_what_is_booked_and_what_is_in_doubt(line, name):
    script, expected = STORIES[name]
    assert story(play(line, IDLE + script)) == expected


@any_line
@pytest.mark.parametrize("name", ["a repeat is one", "two alike are two", "no Nx"])
def test_the_equipment_alone_is_enough(line, name):
    script, expected = STORIES[name]
    ear = play(line, [said for said in IDLE + script if said[0] == "equipment"], end=3.5)
    assert (story(ear), "retries" in ear.host.points) == (expected, False)


@any_line
def test_a_credit_of_the_till_is_recorded_once_and_is_no_booking(line):
    first, second = till("1T#5;BF32:2"), till("2T#5;BF32:2")
    script = [first, first, device("3"), first, device("3"), second, device("0BE32")]
    ear = play(line, [*IDLE, *script, till("1B!"), device("3"), till("2CF1")])
    given = [(c.table, c.product, c.quantity, c.from_master) for c in ear.events("credit")]
    assert (given, story(ear)) == ([(5, 32, 2, True)] * 2, [32])
    assert [cleared.from_master for cleared in ear.events("credits_cleared")] == [True]


@any_line
def test_without_nx_the_tills_credit_is_told_from_the_devices(line):
    ear = play(line, [till("BF1"), device(""), PLAIN, device("BF2"), till("BF1"), device("BE1")])
    given = [(credit.product, credit.from_master) for credit in ear.events("credit")]
    assert (given, story(ear)) == ([(1, True), (2, False), (1, True)], [1])


@any_line
def test_an_answer_and_a_credit_that_are_repeated_across_a_kill_are_one(line):
    turn = [till("1BF1"), device("3BE1")]
    ear = play(line, IDLE + turn)
    ear.start()
    play(line, [*turn, TWO, device("0BE1")], ear)
    assert (story(ear), len(ear.events("credit"))) == ([1, "?", 1], 1)
    assert not any(booking.maybe_repeat for booking in ear.events("booking"))
    (doubt,) = ear.events("in_doubt")
    assert payload.decode(payload.encode(doubt)).keys() >= {"since", "until", "cause"}


@any_line
def test_a_device_that_restarts_and_repeats_itself_is_marked(line):
    ear = play(line, [*IDLE, ONE, device("3BE1"), *[TWO] * 40, device("0BE1")])
    assert [doubt.reason for doubt in ear.events("in_doubt")] == ["silence"]
    assert [booking.maybe_repeat for booking in ear.events("booking")] == [False, True]


@pytest.mark.parametrize("first", ["master", "equipment"])
def test_one_receiver_may_deliver_many_frames_before_the_other(first):
    script = [*IDLE, till("1BF1"), device("3BE1"), TWO, TWO, device("0BE1"), *IDLE]
    ear = Ear("gastro-io", {"address": 1})
    for side in sorted(("master", "equipment"), key=lambda side: side != first):
        ear.hear(side, b"".join(data for who, data in script if who == side))
        ear.wait(0.7)
    assert (story(ear), len(ear.events("credit"))) == ([1, 1], 1)


@pytest.mark.parametrize(
    ("turns", "lost"), [([PLAIN, device("")] * 2, [PLAIN]), (IDLE, [ONE, TWO])]
)
def test_answers_that_vanish_from_their_own_receiver_are_noticed(turns, lost):
    ear = play("two receivers", turns * 3 + lost + turns * 20, end=0)
    (doubt,) = ear.events("in_doubt")
    assert (ear.clock.now() - doubt.since).total_seconds() > 8


def test_joining_between_a_poll_and_its_answer_puts_no_later_answer_out_of_step():
    script = [device("3BE1"), till("2BF7"), device("0"), ONE, device("3BE2")]
    ear = play("two receivers", script, end=0)
    assert (story(ear), [credit.product for credit in ear.events("credit")]) == ([1, 2], [7])


def test_a_lost_answer_shows_though_the_masters_receiver_is_always_late():
    alike = device("3BE1")
    early = [alike, device("0"), alike, ONE, alike, TWO, device("0"), ONE, TWO, ONE, TWO]
    assert story(play("two receivers", early)) == [1, 1, "?"]


def test_joining_at_every_byte():
    script = [ONE, device("3K#7;T#41;BE1;K#7;T#42;BE2"), TWO, device("0BE3"), ONE, device("3BE4")]
    whole = b"".join(data for _, data in script)
    starts = [whole.index(script[n][1]) for n in (1, 1, 3, 5)]
    for at in range(len(whole)):
        ear = Ear("gastro-io", {"address": 1})
        for byte in whole[at:]:
            ear.turn(Heard("both", bytes([byte])))
        assert story(ear) == [n for n, start in enumerate(starts, 1) if start >= at], at


def test_stray_bytes_between_frames_do_no_harm():
    script, expected = STORIES["no Nx"]
    padded = [(side, b"\xff" + data + b"\n") for side, data in script]
    assert story(play("one receiver", padded)) == expected


def test_a_burst_of_noise_may_hide_two_turns():
    ear = play("one receiver", [*IDLE, ("both", b"\x80\xf8" * 25), ONE, device("3BE1")])
    assert story(ear) == ["?", 1]


@pytest.mark.parametrize("name", ["two alike are two", "no Nx"])
def test_a_mirror_port_that_shows_each_datagram_twice(name):
    script, expected = STORIES[name]
    ear = Ear("gastro-io", {"address": 1}, kind="udp")
    for side, data in script:
        ear.clock.advance(0.02)
        ear.turn(Heard(side, data), Heard(side, data))
    assert story(ear) == expected


def test_a_late_copy_of_an_answer_is_not_booked():
    old = device("3BE1")
    script = [ONE, old, TWO, old, device("0BE2"), old, ONE, device("3BE3"), old]
    ear = play("udp", script)
    assert (story(ear), ear.host.points["late_copies"]) == ([1, 2, 3], 3)


def test_a_copy_to_the_port_of_an_earlier_poll_is_not_booked():
    old, ear = device("3BE1"), Ear("gastro-io", {"address": 1}, kind="udp")
    script = [ONE, old, TWO, device("0"), ONE, old, device("3BE2")]
    for said, port in zip(script, [1, 1, 2, 2, 3, 1, 3], strict=True):
        ear.hear(*said, stream=port)
    assert story(ear) == [1, 2]


def test_a_quiet_device_is_stale_and_then_in_doubt_once():
    ear = play("one receiver", [*IDLE, *[ONE] * 120], end=0)
    assert "no answer is heard" in ear.diagnoses[0]
    assert story(play("one receiver", [ONE, device("3BE1")], ear)) == ["?", 1]


def test_a_reader_without_settings_finds_addresses_and_nothing_in_other_traffic():
    reader = LISTENING.reader([], "serial")
    others = bytes.fromhex("00 0F F0 0F 12 ED") + b"\x16\x16\x05  1\x04" + bytes(range(256)) * 2
    data = others + frame(0x0F, "D<1") + frame(0x0E, "D<3")
    news = list(reader.read([Heard("both", data)], 0))
    assert [each.address for each in news if isinstance(each, Exchange)] == [12]
    assert news[0].data == others


@pytest.mark.parametrize("first", ["master", "equipment"])
@pytest.mark.parametrize("idle", [1, 150])
def test_receivers_that_deliver_seconds_apart(first, idle):
    script = [*IDLE * idle, till("1BF32:2;"), device("3BE1"), TWO, device("0BE1")]
    ear = Ear("gastro-io", {"address": 1})
    for side in sorted(["master", "equipment"], key=lambda side: side != first):
        ear.hear(side, b"".join(data for who, data in script if who == side))
        ear.wait(2)
    assert (story(ear), len(ear.events("credit"))) == ([1, 1], 1)


def test_an_answer_that_is_split_between_two_slow_batches():
    ear, (_, answer) = play("two receivers", IDLE), device("3BE1")
    ear.hear(*ONE)
    ear.hear("equipment", answer[:6])
    ear.wait(2)
    ear.hear("equipment", answer[6:] + device("0")[1])
    assert story(play("two receivers", [TWO], ear)) == ["?", 1]  # it looks like a silence too
