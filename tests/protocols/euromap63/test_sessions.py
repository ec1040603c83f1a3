"""Contact with the machine, and the jobs that must keep running on it."""

import re
from decimal import Decimal

import pytest

from protocols.errors import LinkDown, NoReply
from protocols.euromap63.job_parser import JobError, Statement
from protocols.euromap63.simulated_jobs import Task
from tests.protocols.euromap63.shop import STANDING, Shop


def verbs(shop):
    return [statement.verb for statement in shop.machine.jobs.executed]


def test_the_first_report_has_values_and_comes_with_the_jobs_running():
    shop = Shop().up(2)
    assert shop.running() == STANDING
    assert shop.points == {
        "activity": "running",
        "powered": True,
        "mode": "automatic",
        "assistance": False,
        "bad_part": False,
        "alarm": False,
        "active_alarms": 0,
        "ActStsMach": "0A000",
        "ActCntCyc": 1000,
        "ActTimCyc": 8,
        "SetTimCyc": 8,
        "ActTimFill[1]": Decimal("0.84"),
        "ActTimPlst[1]": Decimal("2.31"),
    }


@pytest.mark.parametrize(
    ("status", "mode", "activity"),
    [
        ("0S010", "semi_automatic", "running"),
        ("0M000", "manual", "idle"),
        ("1A000", "automatic", "idle"),
        ("00000", "unknown", "idle"),
        ("0A200", "automatic", "attention"),
        ("0U201", "setup", "fault"),
    ],
)
def test_the_status_is_decoded(status, mode, activity):
    shop = Shop().up()
    shop.press["ActStsMach"] = status
    shop.run(3)
    assert (shop.points["ActStsMach"], shop.points["mode"]) == (status, mode)
    assert (shop.points["activity"], shop.points["bad_part"]) == (activity, status[3] == "1")


def test_every_file_fits_8_3_and_a_job_is_there_before_its_request():
    shop = Shop(rotate_kb=1)
    write, names = shop.link.shared.write, set()

    def watching(name, data):
        if job := re.search(rb'EXECUTE "(.*)"', data):
            assert job[1].decode() in shop.files
        write(name, data)
        names.update(shop.files)

    shop.link.shared.write = watching
    shop.up().shoot(20)
    shop.do("get_info")
    assert len(names) > 20
    assert all(re.fullmatch(r"[A-Z0-9]{1,8}\.[A-Z]{3}", name) for name in names)


def test_a_machine_that_is_off_is_never_reported_and_is_found_when_it_comes_on():
    shop = Shop()
    shop.machine.powered = False
    shop.until(lambda: isinstance(shop.trouble, NoReply), 15)
    shop.run(60)
    assert (shop.points, shop.host.commits, len(shop.requests()) <= 1) == ({}, 0, True)
    shop.machine.restart()
    shop.up()


def test_the_status_file_of_an_earlier_run_is_not_shown():
    shop = Shop().up()
    shop.machine.powered = False
    shop.restart()
    shop.run(30)
    assert shop.points == {}


def test_what_was_written_while_the_line_hung_is_not_shown_as_the_present():
    shop = Shop().up()
    shop.machine.shoot()
    shop.away(5)
    shop.machine.powered = False
    shop.away(600)
    shop.run(1)
    assert (shop.counters(), shop.points.get("ActCntCyc")) == ([1001], None)


def test_contact_is_lost_when_the_machine_falls_silent():
    shop = Shop().up()
    shop.machine.powered = False
    shop.until(lambda: isinstance(shop.trouble, NoReply), 8)
    shop.host.points = {}
    shop.run(60)
    assert shop.points == {}


def test_a_share_that_was_away_costs_no_shot_and_no_restart_of_a_job():
    shop = Shop().up()
    before = verbs(shop)
    shop.link.down = True
    shop.shoot(30)
    assert isinstance(shop.trouble, LinkDown)
    shop.link.down = False
    shop.run(20)
    shop.check_books()
    assert verbs(shop) == before


def test_a_machine_that_refuses_sessions_says_why():
    shop = Shop()
    shop.machine.session_error = 6
    assert "machine_offline" in str(shop.until(lambda: shop.trouble))
    shop.machine.session_error = None
    shop.up().machine.deaf = True
    shop.until(lambda: "no_session" in shop.host.alarms)
    shop.shoot()
    shop.check_books()


def test_the_sessions_and_jobs_of_another_host_are_left_alone():
    shop = Shop({"ignores_session_0": True, "tells_of_restart": False})
    theirs = {"SESS0000.REQ": b'00000007 EXECUTE "MES.JOB";', "MES.JOB": b"", "MES.DAT": b"1"}
    shop.files |= theirs
    report = Statement(verb="REPORT", name="mes")
    task = Task(job="mes", job_file="", log="MES.LOG", number=2, command=report, begun=True)
    shop.machine.jobs.tasks.append(task)
    shop.up().restart(parameters=("ActTimCyc",), events=("alarms",))
    shop.up().driver.close()
    assert shop.running() == {"mes", "PBCY", "PBST", "PBAL"}
    assert theirs.items() <= shop.files.items()


def test_an_answer_that_nobody_fetches_does_not_block_the_only_session():
    shop = Shop({"max_sessions": 1}, max_sessions=1)
    shop.files["SESS0000.RSP"] = b"00000000 PROCESSED;"
    shop.run(9)
    assert "SESS0000.RSP" in shop.files
    shop.up()


def test_with_all_sessions_taken_the_diagnosis_says_so():
    shop = Shop(max_sessions=1)
    shop.machine.deaf = True
    shop.files["SESS0000.REQ"] = b"00000000 CONNECT;"
    assert "all session numbers are taken" in str(shop.until(lambda: shop.trouble))


@pytest.mark.parametrize("tells", [True, False])
@pytest.mark.parametrize("bridge_away", [False, True])
def test_forgotten_jobs_are_started_again(tells, bridge_away):
    shop = Shop({"tells_of_restart": tells}).up()
    shop.machine.restart()
    if bridge_away:
        shop.away(60)
        shop.restart()
    shop.until(lambda: shop.running() == STANDING, 10)
    shop.shoot()
    shop.check_books()


def test_a_machine_that_comes_back_without_its_jobs_is_not_good_before_they_run():
    shop = Shop({"tells_of_restart": False}).up()
    shop.machine.powered = False
    shop.run(30)
    shop.host.points = {}
    shop.machine.restart()
    shop.up(10)
    assert (shop.running(), shop.host.alarms) == (STANDING, {})


@pytest.mark.parametrize("habit", ["ignored", "unsupported"])
def test_forgotten_jobs_are_found_without_a_status_too(habit):
    shop = Shop({habit: ("CYCLIC TIME",), "tells_of_restart": False}).up()
    shop.run(100)
    assert list(shop.host.alarms) == ["no_status" if habit == "ignored" else "status_refused"]
    starts = [s for s in shop.machine.jobs.executed if (s.verb, s.name) == ("REPORT", "PBCY")]
    assert len(starts) == 1
    shop.machine.restart()
    shop.until(lambda: "PBCY" in shop.running(), 45)
    shop.shoot()
    assert (shop.points["ActCntCyc"], shop.points["activity"]) == (1001, "running")
    shop.run(70)
    assert shop.points == {"activity": "idle", "active_alarms": 0}


@pytest.mark.parametrize("says_so", [True, False])
def test_a_shot_report_that_ends_alone_is_started_again(says_so):
    shop = Shop().up()
    shop.shoot()
    jobs = shop.machine.jobs
    (task,) = (task for task in jobs.tasks if task.job == "PBCY")
    if says_so:
        jobs.fail(task, JobError(4, "Unable to open"))
    else:
        jobs.tasks.remove(task)
    shop.shoot(8, pause=3)
    (gap,) = shop.events("gap")
    assert gap.shots + len(shop.counters()) == 9
    assert (gap.shots <= 4, shop.host.alarms) == (True, {})


def test_alarms_come_once_each_however_short_and_through_a_restart():
    shop = Shop().up()
    shop.machine.alarm(3, "Hot")
    shop.machine.alarm(3, "Hot", active=False)
    shop.machine.alarm(4, "Cold")
    shop.run(5)
    shop.restart()
    shop.run(5)
    assert shop.alarm_events() == [("0003", True), ("0003", False), ("0004", True)]
    assert (shop.points["active_alarms"], shop.points["activity"]) == (1, "fault")


def test_the_list_tells_what_began_and_ended_while_no_log_ran():
    shop = Shop().up()
    shop.machine.alarm(4, "Cold")
    shop.run(3)
    shop.machine.restart()
    shop.machine.alarm(4, "Cold", active=False)
    shop.machine.alarm(5, "Wet")
    shop.run(12)
    assert shop.alarm_events() == [("0004", True), ("0004", False), ("0005", True)]


def test_both_forms_of_a_change():
    shop = Shop().up()
    shop.machine.adjust("SetTmpBrlZn[1,2]", Decimal("231.5"), "short shots, again")
    shop.machine.jobs.event("CHANGES", '"DOWNLOAD FROM HOST"')
    shop.run(1)
    one, other = shop.events("change")
    assert (one.token, one.old, one.new) == ("SetTmpBrlZn[1,2]", 230, Decimal("231.5"))
    assert (one.user, one.user_id, one.reason) == ("setter", "7", "short shots, again")
    assert (other.token, other.text, other.counter) == (None, "DOWNLOAD FROM HOST", 1000)
