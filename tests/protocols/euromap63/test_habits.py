"""Machines that depart from the standard in the ways that real ones are known to."""

from datetime import timedelta
from decimal import Decimal

import pytest

from protocols.euromap63.simulated_press import Variable, measured
from tests.protocols.euromap63.shop import STANDING, Shop

TOKENS = ["ActStsMach", "ActTmpBrlZn[1,1]", "ActTmpBrlZn[1,2]", "SetDescPrt", "SetDescJob"]
VENDOR = ["@cc300://imm/cm#//c.Counter/p.sv_iCount/v", "@080Inj1T1\\Zone\\Val.Act"]

HABITS = [
    {},
    {"wraps_at": 40},
    {"quotes_status": True},
    {"pads_numbers": True},
    {"ends_last_row": False},
    {"writes_in_halves": True},
    {"line_end": "\n"},
    {"line_end": "\r"},
    {"diverts": True},
    {"lower_case_names": True},
    {"empty_responses": True},
    {"header": "once"},
    {"header": "never"},
    {"header": "at_each_start"},
    {"session_ids": "not_on_errors"},
    {"session_ids": "fixed"},
    {"processed_at_once": True},
    {"tells_of_restart": False},
    {"ignores_session_0": True},
    {"max_sessions": 1},
    {"ids_end_with": ""},
    {"unsupported": ("GETINFO", "GETID")},
    {"ignored": ("GETINFO", "GETID")},
]


def work_a_shift(shop):
    shop.up().shoot(20)
    assert shop.do("set", values={"SetDescJob": 'Lids, 5"'}).status == "done"
    shop.machine.alarm(3, "Oil, too hot")
    shop.run(3)
    shop.machine.restart()
    shop.run(12)
    assert shop.running() >= STANDING
    shop.shoot(3)
    shop.check_books()
    assert shop.alarm_events() == [("0003", True)]
    assert [change.new for change in shop.events("change")] == ['Lids, 5"']
    assert (shop.points["ActStsMach"], shop.points["SetDescPrt"]) == ("0A001", "0012345")
    assert shop.host.alarms == {}


@pytest.mark.parametrize("habits", HABITS, ids=str)
def test_a_shift_needs_no_setting(habits):
    work_a_shift(Shop(habits, parameters=TOKENS, rotate_kb=1))


@pytest.mark.parametrize(
    ("habits", "settings"),
    [
        ({"quotes": False}, {"quote_paths": False}),
        ({"commas": False}, {"parameter_commas": False}),
        ({"folder": r"\\box\e63\m 1"}, {"machine_folder": r"\\box\e63\m 1"}),
        ({"folder": "G:"}, {"machine_folder": "G:\\"}),
    ],
)
def test_a_dialect_works_with_its_setting_and_is_an_alarm_without(habits, settings):
    work_a_shift(Shop(habits, parameters=TOKENS, **settings))
    assert "syntax" in Shop(habits).up(10).host.alarms["cycles_refused"]


def test_vendor_tokens_with_comment_markers_and_backslashes():
    shop = Shop(parameters=[{"token": VENDOR[0], "name": "count"}, VENDOR[1]])
    shop.press.variables |= {VENDOR[0]: Variable(Decimal(7)), VENDOR[1]: measured("2.5", "°C", "0")}
    shop.up().shoot()
    shop.check_books()
    assert (shop.points["count"], shop.points[VENDOR[1]]) == (7, Decimal("2.5"))
    assert shop.events("cycle")[0].units == {VENDOR[1]: "degC"}


@pytest.mark.parametrize("nothing", ["?", ""])
def test_a_value_that_is_missing_is_null(nothing):
    shop = Shop({"no_value": nothing})
    shop.press["ActTimCyc"] = None
    shop.up().shoot()
    assert shop.events("cycle")[0].values["ActTimCyc"] is shop.points["ActTimCyc"] is None


def test_getid_tells_text_and_bools_from_numbers():
    shop = Shop(parameters=["@Lot", "@Heat", "ActTimCyc"])
    shop.press.variables["@Lot"] = Variable("007", "A", quoted=False)
    shop.press.variables["@Heat"] = Variable(Decimal(1), "B")
    shop.press["ActTimCyc"] = "***"
    shop.up().shoot()
    values = shop.events("cycle")[0].values
    assert (values["@Lot"], values["ActTimCyc"], shop.points["ActTimCyc"]) == ("007", "***", None)
    assert values["@Heat"] is True


def test_a_counter_that_is_reset_and_an_hour_that_repeats_lose_no_shot():
    shop = Shop().up()
    for _ in range(3):
        shop.press["ActCntCyc"] = 0
        shop.shoot(2)
        shop.press.clock -= timedelta(seconds=2)
    shop.press.clock -= timedelta(hours=1)
    shop.shoot()
    assert shop.counters() == [1, 2, 1, 2, 1, 2, 3]
    assert shop.events("cycle")[-1].machine_time.startswith("2030-01-31T05:00")
    shop.check_books()


@pytest.mark.parametrize("unsupported", [(), ("GETID",)])
@pytest.mark.parametrize("way", ["fails", "fails_and_names", "drops"])
def test_tokens_that_the_machine_lacks_are_named_and_the_rest_is_collected(way, unsupported):
    habits = {"unknown_token": way, "unsupported": unsupported}
    shop = Shop(habits, parameters=["ActTmpOil", "ActTimCyc", "SetTimCyc", "@Nope"]).up()
    shop.shoot(2)
    shop.check_books()
    assert shop.host.alarms == {"unknown_parameter": "the machine lacks ActTmpOil, @Nope"}
    started = len(shop.machine.jobs.executed)
    shop.restart()
    shop.up().run(10)
    assert {s.verb for s in list(shop.machine.jobs.executed)[started:]} == {"GETINFO", "GETID"}
    assert list(shop.host.alarms) == ["unknown_parameter"]


def test_a_machine_without_status_and_counter():
    shop = Shop(parameters=["ActTimCyc"])
    del shop.press.variables["ActStsMach"], shop.press.variables["ActCntCyc"]
    shop.up().machine.jobs.shot()
    shop.run(1)
    assert (shop.counters(), shop.points["activity"], shop.host.alarms) == ([None], "running", {})


def test_current_alarms_without_the_flag_and_written_only_once():
    shop = Shop({"current_alarms_flag": False, "current_alarms_once": True})
    shop.machine.alarm(1, "Door open")
    shop.up().run(3)
    assert [(a.code, a.text) for a in shop.events("alarm")] == [("0001", "Door open")]
    shop.machine.alarm(1, "Door open", active=False)
    shop.run(3)
    shop.restart()
    shop.run(10)
    assert shop.alarm_events() == [("0001", True), ("0001", False)]


@pytest.mark.parametrize("code_page", [850, 437, 1252])
def test_text_is_in_the_code_page_of_chardef_also_in_a_backlog(code_page):
    shop = Shop({"code_page": code_page}, parameters=["SetDescJob"]).up()
    assert shop.do("set", values={"SetDescJob": "Gehäuse ¥"}).status == "done"
    shop.machine.shoot()
    del shop.files["PBIN.DAT"]
    shop.restart()
    shop.poll()
    assert shop.events("cycle")[0].values == {"SetDescJob": "Gehäuse ¥"}


def test_a_unit_other_than_the_declared_one_is_an_alarm():
    shop = Shop(parameters=["ActTmpBrlZn[1,1]"])
    shop.press.variables["ActTmpBrlZn[1,1]"].unit = "Fahrenheit"
    shop.up().shoot()
    assert "ActTmpBrlZn[1,1] is in degF, not degC" in shop.host.alarms["unit_differs"]
    assert shop.events("cycle")[0].units == {"ActTmpBrlZn[1,1]": "degF"}


@pytest.mark.parametrize(
    ("habits", "running", "alarms"),
    [
        ({"max_reports": 1}, STANDING - {"PBST"}, {"status"}),
        ({"max_jobs": 4}, {"PBCY", "PBST", "PBAL"}, {"changes"}),
        ({"max_events": 0}, {"PBCY", "PBST"}, {"alarms", "changes", "current_alarms"}),
        ({"unsupported": ("CHANGES", "CURRENT_ALARMS")}, {"PBCY", "PBST", "PBAL"}, {"changes"}),
    ],
)
def test_a_small_machine_runs_what_it_can(habits, running, alarms):
    shop = Shop(habits).up()
    shop.shoot(15, pause=3)
    shop.check_books()
    assert (shop.running(), set(shop.host.alarms)) == (running, {f"{a}_refused" for a in alarms})
