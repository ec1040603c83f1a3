from contextlib import suppress
from decimal import Decimal

import msgspec
import pytest

from protocols.declaration import Material
from protocols.modbus.driver import DECLARATION
from protocols.testing import Killed
from tests.protocols.modbus.cabinet import hold, meter, settings

POINTS = {
    "ticket": 0,
    "done": {"register": 1, "bit": 0},
    "net": {"register": 10, "scale": 0.1, "unit": "kg", "deadband": 50, "poll_interval": 600},
    "product": {"register": 11, "values": {"0": "sand", "1": "gravel"}},
    "total": {"register": 20, "unit": "L"},
}
NET = {"materials": [{"quantity": "net", "name_from": "product"}]}


def scale(trigger="ticket", **reading):
    cells = {0: 5, 1: 0, 10: 0, 11: 0, 20: 1000}
    rig, unit = meter(POINTS, cells, readings={"load": {"trigger": trigger, **(reading or NET)}})
    rig.poll()
    return rig, unit


def weigh(rig, unit, ticket, net=10):
    hold(unit, 10, net)
    hold(unit, 0, ticket)
    rig.poll()


def share(reading):
    return DECLARATION.events[0].counts_as(msgspec.to_builtins(reading))


def test_a_count_records_fresh_values_past_a_deadband_and_a_slow_rate():
    rig, unit = scale()
    rig.run(5)
    assert (rig.host.records, rig.host.commits) == ([], 1)
    hold(unit, 11, 1)
    weigh(rig, unit, 6, net=123)
    (reading,) = rig.events("reading")
    assert reading.values == {"net": Decimal("12.3"), "product": "gravel"}
    assert reading.materials == (Material("gravel", Decimal("12.3"), "kg"),)
    assert (reading.trigger, reading.missed, reading.late) == (6, 0, False)
    assert (share(reading), rig.points["net"]) == ("counted", 0)


@pytest.mark.parametrize("step", range(1, 17))
def test_a_kill_at_any_step_leaves_one_record(step):
    rig, unit = scale()
    rig.host.kill_in = step
    with suppress(Killed):
        weigh(rig, unit, 6)
    rig.host.kill_in = None
    for _ in range(2):
        rig.restart()
        rig.run(3)
    assert [each.trigger for each in rig.events("reading")] == [6]


def test_counts_that_were_not_seen_are_told():
    rig, unit = scale()
    rig.restart()
    weigh(rig, unit, 9)
    assert [(each.missed, each.late) for each in rig.events("reading")] == [(3, True)]


def test_a_counter_that_falls_is_in_doubt_but_one_that_wraps_is_not():
    rig, unit = scale()
    for ticket in (65535, 0, 1, 0):
        weigh(rig, unit, ticket)
    assert list(map(share, rig.events("reading"))) == ["counted"] * 3 + ["in_doubt"]


def test_a_bit_records_when_it_rises():
    rig, unit = scale("done")
    for bit in (1, 1, 0, 1, 0):
        hold(unit, 1, bit)
        rig.poll()
        rig.restart()
    assert [each.trigger for each in rig.events("reading")] == [True, True]


@pytest.mark.parametrize(
    ("trigger", "register", "then", "expected"),
    [
        ("ticket", 0, 7, [(7, 1, None)]),
        ("done", 1, 0, [(True, 0, "moved_on")]),
        ("ticket", 0, 5, []),
    ],
)
def test_a_trigger_that_moves_while_its_points_are_read(trigger, register, then, expected):
    rig, unit = scale(trigger)
    answer = unit.answer

    def moving(request):
        if request.address == 10:
            hold(unit, register, then)
        return answer(request)

    unit.answer = moving
    hold(unit, register, 6 if register == 0 else 1)
    rig.poll(2)
    assert [(r.trigger, r.missed, r.doubt) for r in rig.events("reading")] == expected


def test_a_running_total_is_no_material_but_its_growth_can_be():
    rig, unit = scale(points=["total"])
    weigh(rig, unit, 6)
    assert [(r.values, share(r)) for r in rig.events("reading")] == [({"total": 1000}, None)]
    rig, unit = scale(materials=[{"quantity": "total", "name": "water", "running_total": True}])
    for ticket, total in ((6, 1040), (7, 3), (8, 10)):
        hold(unit, 20, total)
        rig.restart()
        weigh(rig, unit, ticket)
    booked = [([m.quantity for m in r.materials], r.doubt) for r in rig.events("reading")]
    assert booked == [([40], None), ([], "total_fell"), ([7], None)]


def test_a_quantity_that_cannot_be_read_is_not_booked():
    rig, unit = scale()
    del unit.cells["holding", 10]
    hold(unit, 0, 6)
    rig.poll()
    (reading,) = rig.events("reading")
    assert (reading.values["net"], reading.materials, reading.doubt) == (None, (), "unreadable")


@pytest.mark.parametrize(("register", "times"), [(0, 2), (10, 3)], ids=["trigger", "weight"])
def test_a_passing_silence_costs_a_load_nothing(register, times):
    rig, unit = scale(materials=[{"quantity": "net"}])
    answer, weighed, ignored = unit.answer, [], []

    def stalling(request):
        if request.address == 10:
            weighed.append(request)
        if weighed and request.address == register and len(ignored) < times:
            ignored.append(request)
            return b""
        return answer(request)

    unit.answer = stalling
    weigh(rig, unit, 6, net=123)
    (reading,) = rig.events("reading")
    assert len(ignored) == times
    assert (reading.values, reading.doubt) == ({"net": Decimal("12.3")}, None)


@pytest.mark.parametrize(("key", "bad"), [("store_failing", True), ("has_room", False)])
def test_readings_wait_for_the_store_under_an_alarm(key, bad):
    rig, unit = scale()
    setattr(rig.host, key, bad)
    for ticket in range(6, 110):
        weigh(rig, unit, ticket, net=ticket)
    assert (rig.host.records, list(rig.host.alarms)) == ([], ["readings_held"])
    setattr(rig.host, key, not bad)
    rig.poll()
    assert [r.values["net"] * 10 for r in rig.events("reading")] == [*range(6, 106), 109]
    assert (rig.events("reading")[-1].missed, rig.host.alarms) == (3, {})


def test_a_trigger_that_is_moved_in_the_config_has_not_fired():
    rig, _ = scale()
    rig.restart(points=rig.settings.points | settings(points={"ticket": {"register": 20}}).points)
    rig.poll(2)
    assert rig.host.records == []
