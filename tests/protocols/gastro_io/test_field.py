"""Devices that read the protocol in another way, restart, or have a till: all on defaults."""

from collections import Counter
from decimal import Decimal
from itertools import count, cycle
from random import Random

import msgspec
import pytest

from protocols.gastro_io.driver import DECLARATION
from protocols.gastro_io.ledger import Ledger
from protocols.gastro_io.service import SERVICE
from protocols.gastro_io.simulator import HABITS, SIMULATION, Bar, SimulatedDevice
from protocols.testing import Rig, draw_habits
from tests.protocols.gastro_io.network import (
    Weather,
    booked,
    calm,
    drink,
    figures,
    first,
    on_serial,
    on_udp,
    survive,
)
from tests.protocols.gastro_io.test_commands import credit, lose
from tests.protocols.gastro_io.test_scripted_device import (
    BOOKING_1,
    EMPTY_1,
    EMPTY_2,
    POLL_1,
    POLL_2,
    scripted,
)

both_links = pytest.mark.parametrize("connect", [on_serial, on_udp])
WITHOUT_NX = b"Z\0\x08\x0eD1CE17\x85\r"


def pour(device, products):
    for product in products:
        device.pour(drink(product))


def doubts(rig):
    return [doubt.reason for doubt in rig.events("in_doubt")]


def exact(rig, device):
    return booked(rig) == figures(device.poured)


@both_links
def test_a_device_without_nx_has_every_booking_recorded(connect):
    rig, device = connect(per_answer=1, habits=["no_nx"])
    pour(device, [1] * 12)
    rig.run(10)
    assert exact(rig, device)
    assert (doubts(rig), list(rig.host.alarms)) == ([], ["no_nx"])
    assert (credit(rig).status, figures(device.granted)) == ("done", [(None, 5, 32, 2)])


def test_literal_answers_without_nx_and_one_that_is_lost():
    rig = scripted(b"", WITHOUT_NX, WITHOUT_NX, EMPTY_1)
    rig.poll(3)
    assert rig.event_names() == ["in_doubt", "booking", "booking"]
    assert not rig.host.alarms


def test_an_answer_with_nx_is_read_whole_though_the_poll_had_none():
    rig = scripted(b"Z\0\x09\x0eD13CE17\x51\r", use_nx=False)
    rig.poll()
    assert [booking.channel for booking in rig.events("booking")] == [17]


@both_links
def test_a_late_answer_without_nx_is_booked_all_the_same(connect):
    rig, device = connect(per_answer=1, habits=["no_nx"])
    pour(device, [1, 2, 3])
    rig.link.back, rig.link.lateness, rig.link.late_by = first([0.9]), 1, 0.9
    rig.poll()
    rig.link.lateness = 0
    rig.run(5)
    assert sorted(booked(rig)) == figures(device.poured)


@pytest.mark.parametrize("always_hold", [True, False])
def test_a_device_without_nx_that_stalls_and_then_answers_each_poll_loses_nothing(always_hold):
    rig, device = on_udp(per_answer=1, habits=["no_nx"], always_hold=always_hold)
    pour(device, range(1, 9))
    turns = count(rig.clock.time + 2.5, 0.1)
    rig.link.out = lambda poll: [(max(next(turns) - rig.clock.time, 0), poll)]
    rig.run(10)
    assert exact(rig, device)
    assert doubts(rig) == ["answer_lost"]


def test_a_device_without_nx_is_remembered_and_not_polled_into_a_full_outbox():
    rig, device = on_serial(habits=["no_nx"])
    rig.restart()
    rig.host.has_room = False
    pour(device, [1])
    rig.run(2)
    assert (device.backlog, doubts(rig)) == (1, ["restart"])


@pytest.mark.parametrize(("answer", "keys"), [(WITHOUT_NX, {"use_nx": False}), (BOOKING_1, {})])
def test_scan_sets_use_nx_and_shows_what_it_took(answer, keys):
    (probe,) = (p for p in SERVICE.probes("serial") if p.risk and p.settings["address"] == 1)
    words = probe.ask(scripted(answer).link, None)
    assert probe.settings == {"address": 1, **keys}
    assert ("dosing (channel 17, quantity 1)" in words) == bool(keys)


@pytest.mark.parametrize("habits", [[], ["no_nx"]])
@pytest.mark.parametrize("delay", [0.06, 0.14, 0.22])
def test_a_late_copy_on_a_fixed_port_is_not_booked(habits, delay):
    rig, device = on_udp(per_answer=1, fixed_port=True, habits=habits)
    rig.run(10)
    pour(device, range(1, 11))
    rig.link.out, rig.link.back = lambda data: [(0.035, data)], first([0, delay])
    rig.run(10)
    assert exact(rig, device)
    assert not doubts(rig)


def switch_off(rig, device, seconds):
    device.on = False
    device.power_cycle()
    rig.run(seconds)
    device.on = True


@both_links
def test_a_booking_that_a_restart_loses_raises_a_doubt(connect):
    rig, device = connect(habits=["restart_forgets"])
    pour(device, [1])
    rig.link.simulator.fault = lambda _, deliver: deliver()[:0]
    rig.poll()
    rig.link.simulator.fault = None
    switch_off(rig, device, 3)
    rig.run(2)
    assert (booked(rig), doubts(rig)) == ([], ["silence"])


def test_a_booking_that_a_restart_repeats_is_marked_also_across_a_kill():
    rig, device = on_serial(habits=["restart_repeats"])
    pour(device, [1])
    rig.poll()
    switch_off(rig, device, 4)
    rig.restart()
    rig.run(2)
    assert rig.event_names() == ["booking", "in_doubt", "booking"]
    assert [booking.maybe_repeat for booking in rig.events("booking")] == [False, True]


@pytest.mark.parametrize(
    ("seconds", "settings", "expected"),
    [(1, {}, []), (600, {}, ["silence"]), (600, {"restart_time": 0}, [])],
)
def test_one_doubt_for_a_silence_that_could_hide_a_restart(seconds, settings, expected):
    rig, device = on_udp(**settings)
    switch_off(rig, device, seconds)
    rig.run(2)
    assert doubts(rig) == expected


def test_a_device_that_was_never_heard_raises_no_doubt():
    rig = scripted(*[b""] * 30, EMPTY_1)
    rig.poll(29)
    assert (rig.trouble, doubts(rig)) == (None, [])


def share_with_till(rig, device, seconds, heard):
    """`heard` picks what the bridge hears of the till's poll and its answer."""
    polls, end = cycle([POLL_1, POLL_2]), rig.clock.time + seconds
    while rig.clock.time < end:
        pour(device, [len(device.poured) + 1])
        rig.poll()
        answer = rig.link.simulator.hear(poll := next(polls))
        if heard:
            rig.link.inject(heard(poll, answer))


@pytest.mark.parametrize("heard", [lambda poll, answer: poll + answer, lambda _, answer: answer])
def test_a_till_on_the_serial_line_is_named_and_left_alone(heard):
    rig, device = on_serial()
    share_with_till(rig, device, 2, heard)
    assert list(rig.host.alarms) == ["second_master"]
    sent = len(rig.link.sent)
    share_with_till(rig, device, 30, heard)
    assert credit(rig).error == ("rejected", "second_master")
    assert (len(rig.link.sent), doubts(rig)) == (sent, ["second_master"])
    rig.run(12)
    assert (rig.trouble, rig.host.alarms) == (None, {})


def test_a_till_that_cannot_be_heard_on_udp_is_named():
    rig, device = on_udp()
    share_with_till(rig, device, 7, None)
    assert (list(rig.host.alarms), doubts(rig)) == (["second_master"], ["second_master"])
    assert rig.command("clear_credits").error == ("unknown", "unconfirmed")
    assert b"B!" in rig.link.sent[-1]
    rig.run(610)
    assert not rig.host.alarms


def beside_a_till(rig, device, seconds, every, random):
    """The till polls on its own clock. Returns what was poured and did not reach it."""
    polls, got, first_new = cycle([POLL_1, POLL_2]), b"", len(device.poured) + 1
    due = dict.fromkeys(["bridge", "till", "waiter"], rig.clock.time)
    end = rig.clock.time + seconds
    while due[who := min(due, key=due.get)] < end + 3:
        rig.clock.advance(due[who] - rig.clock.time)
        if who == "bridge":
            due[who] = rig.clock.time + max(rig.driver.poll(), 0.001)
        elif who == "till":
            got += rig.link.simulator.hear(next(polls))
            due[who] += every * random.uniform(0.8, 1.2)
        else:
            pour(device, [len(device.poured) + 1] * (due[who] < end))
            due[who] += random.uniform(0, 4)
    return [n for n in range(first_new, len(device.poured) + 1) if b"BE%d:" % n not in got]


@pytest.mark.parametrize("every", [0.1, 0.5, 1])
def test_a_till_on_udp_gets_every_booking_once_it_is_noticed(every):
    (rig, device), random = on_udp(), Random(1)
    beside_a_till(rig, device, 120, every, random)
    assert list(rig.host.alarms) == ["second_master"]
    assert beside_a_till(rig, device, 900, every, random) == []
    assert (list(rig.host.alarms), doubts(rig)) == (["second_master"], ["second_master"])
    assert len(set(booked(rig))) == len(booked(rig))

    pour(device, range(9001, 9031))
    rig.run(25)
    assert (booked(rig)[-30:], rig.host.alarms) == (figures(device.poured)[-30:], {})


def test_a_device_that_numbers_its_answers_and_never_repeats_one_is_emptied():
    rig, device = on_udp(per_answer=1)
    rig.link.simulator.fault = lambda _, deliver: (device.power_cycle(), deliver())[1]
    device.habits = {"restart_forgets"}
    pour(device, range(1, 13))
    rig.run(6)
    assert exact(rig, device)


def test_a_credit_is_not_repeated_to_a_device_that_may_act_on_it_again():
    rig, device = on_serial(habits=["acts_on_repeats"])
    lose(rig, "answer", 1)
    assert (credit(rig).status, len(device.granted)) == ("unknown", 1)
    lose(rig, "request", 2)
    assert (rig.command("clear_credits").status, len(device.credits)) == ("done", 0)


def test_bookings_added_to_a_repeated_answer_are_kept():
    rig = scripted(b"", EMPTY_1, BOOKING_1 + EMPTY_2)
    rig.poll(2)
    assert rig.event_names() == ["booking"]


def test_a_kill_at_every_step_of_a_check_loses_nothing_that_the_device_added():
    for step in range(1, 12):
        rig, device = on_udp(habits=["adds_to_repeats"])
        pour(device, [1])
        rig.poll()
        pour(device, [1, 2])
        rig.host.kill_in = step
        survive(rig, lambda rig=rig: rig.poll(3))
        rig.host.kill_in = None
        rig.run(2)
        assert (exact(rig, device), doubts(rig)) == (True, []), step


@both_links
@pytest.mark.parametrize("seed", range(12))
def test_any_habits_with_kills_faults_and_restarts(connect, seed):
    """A booking is lost or repeated only beside a doubt. No credit is granted twice."""
    random = Random(seed)
    habits = draw_habits(random, HABITS)
    rig, device = connect(habits=habits)
    rig.link.loss = rig.link.corruption = 0.03
    rig.link.out = Weather(0.03, 0, 0.1, 0.03, random=random)
    rig.link.back = Weather(0.03, 0.2, 0.1, 0.03, random=random)
    restarts = habits & {"restart_repeats", "restart_forgets"}
    products, results = count(1), {}
    for table in range(150):
        pour(device, [next(products) for _ in range(random.choice([0, 1, 2]))])
        if (chance := random.random()) < 0.05 and restarts:
            rig.host.kill_in = None
            switch_off(rig, device, 4)
        elif chance > 0.9:
            rig.host.kill_in = random.randint(1, 12)
        elif chance > 0.8:
            result = survive(rig, lambda t=table: rig.command("credit", product=1, table=t))
            results[table] = result.status if result else "unknown"
        survive(rig, lambda: rig.poll(2))
    rig.host.kill_in, rig.link.loss, rig.link.corruption = None, 0, 0
    rig.link.out = rig.link.back = calm
    pour(device, [next(products)])
    rig.run(30)

    granted = Counter(each.table for each in device.granted)
    allowed = {"done": {1}, "rejected": {0}, "unknown": {0, 1}}
    assert all(granted[table] in allowed[status] for table, status in results.items())
    assert "second_master" not in doubts(rig)
    last, doubted = 0, False
    for name, record in zip(rig.event_names(), rig.host.records, strict=True):
        if name == "in_doubt":
            doubted = True
        elif record.product <= last:
            assert record.maybe_repeat
            assert restarts
        else:
            assert record.product == last + 1 or (doubted and (restarts or "no_nx" in habits))
            last, doubted = record.product, False
    assert last == device.poured[-1].product


def test_the_simulator_takes_habits():
    rig = Rig(DECLARATION, Bar({1: SimulatedDevice()}), address=1)
    rig.link.simulator = SIMULATION.build([rig.settings], 1, frozenset(["restart_repeats"]))
    rig.run(70)
    assert doubts(rig) == ["silence"]


def test_a_released_checkpoint_and_note_go_on():
    rig = scripted(EMPTY_2)
    rig.host._checkpoint = b'{"turn":3,"closed":false,"bookings":7,"doubts":0,"last":null}'
    rig.host._note = b'{"turn":4,"full_turns":0}'
    rig.restart()
    rig.poll()
    assert (rig.link.sent, rig.points["bookings"], doubts(rig)) == ([POLL_2], 7, [])


def test_a_ledger_takes_the_data_of_an_answer():
    rig = scripted()
    ledger = Ledger(rig.settings, rig.host)
    assert (ledger.end(b"BE1"), ledger.end(b"BE1"), ledger.begin(0)) == (True, True, 3)
    assert rig.event_names() == ["booking", "booking"]


def test_totals_agree_with_the_bookings():
    rig, device = on_serial()
    device.say(b"BE1:2;B>1:1:3.50;B>1:2:7.00;BF1;B!;BEx")
    rig.poll()
    events = {event.name: event for event in DECLARATION.events}
    published = [msgspec.to_builtins(r, builtin_types=[Decimal]) for r in rig.host.records]
    pairs = zip(rig.event_names(), published, strict=True)
    assert [(events[n].counts_as(data), events[n].money(data)) for n, data in pairs] == [
        ("counted", None),
        ("counted", Decimal("3.50")),
        ("counted", Decimal("7.00")),
        (None, None),
        (None, None),
        ("in_doubt", None),
    ]
    assert "maybe_repeat" not in published[0]
    assert events["booking"].counts_as(published[0] | {"maybe_repeat": True}) == "in_doubt"


def test_the_card_names_the_last_drink():
    rig, device = on_serial(products={"17": {"name": "Lager", "size": "0.5", "unit": "L"}})
    assert [figure.value for figure in SERVICE.card(rig.settings, {})] == [None, None]
    device.say(b"T#4;BE17:3")
    rig.poll()
    assert [(f.label, f.value, f.unit) for f in SERVICE.card(rig.settings, rig.points)] == [
        ("Bookings", 1, None),
        ("Last: Lager", Decimal("1.5"), "L"),
        ("Table", 4, None),
        ("Doubts", 0, None),
    ]
