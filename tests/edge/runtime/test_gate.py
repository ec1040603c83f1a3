"""No command runs twice, or late, and each has one final result."""

from datetime import timedelta

import pytest

from edge.runtime.queue import MAX_WAITING
from protocols.contract import Outcome
from protocols.errors import Failed, NoReply
from tests.edge.toy import Plant, Work


class Killed(BaseException):
    pass


def raising(error):
    def act():
        raise error

    return act


def test_a_result_has_the_shape_of_the_contract(plant):
    plant.a.driver.during_command = lambda: {"n": 1}
    plant.submit(7)
    plant.run()
    expected = {"id": 7, "command": "ping", "status": "done", "data": {"n": 1}, "error": None}
    assert plant.sent("result") == [expected]


def test_a_repeated_id_gets_the_stored_result_and_does_nothing(plant):
    plant.submit("x")
    plant.submit("x")  # while it waits
    plant.run()
    plant.submit("x", "mix")
    assert plant.a.driver.ran == ["x"]
    plant.restart()
    plant.submit("x")
    plant.run()
    assert plant.a.driver.ran == []
    assert plant.sent("result") == [plant.sent("result")[0]] * 3


def test_ids_are_per_device(plant):
    plant.submit("x")
    plant.submit("x", device="b")
    plant.run()
    assert plant.a.driver.ran == plant.b.driver.ran == ["x"]


def test_a_kill_makes_the_running_command_unknown_and_rejects_the_waiting_one(plant):
    plant.a.driver.during_command = raising(Killed())
    plant.submit("running")
    plant.submit("waiting")
    with pytest.raises(Killed):
        plant.run()
    plant.restart()
    plant.run(5)
    assert plant.outcomes() == [
        ("running", "unknown", "restart"),
        ("waiting", "rejected", "restart"),
    ]
    assert plant.a.driver.ran == []


@pytest.mark.parametrize(
    ("error", "outcome"),
    [
        (Failed("no", "it said no"), ("failed", "no")),
        (NoReply("silence"), ("unknown", "unconfirmed")),
        (KeyError("a bug"), ("unknown", "internal_error")),
    ],
)
def test_what_a_driver_raises_becomes_the_result(plant, error, outcome):
    plant.a.driver.during_command = raising(error)
    plant.submit("x")
    plant.run()
    assert plant.outcomes() == [("x", *outcome)]


@pytest.mark.parametrize(
    ("command", "args", "code", "words"),
    [
        ("purge", {}, "not_allowed", 'add "purge" to devices.a.commands'),
        ("mixx", {}, "unknown_command", 'did you mean "mix"?'),
        ("poll", {}, "unknown_command", "there is no command"),
        ("mix", {"liters": 2}, "bad_arguments", 'did you mean "litres"?'),
        ("mix", {"litres": 100}, "bad_arguments", "a whole number from 1 to 99, not 100"),
        ("mix", {"litres": True}, "bad_arguments", "not true"),
    ],
)
def test_a_bad_command_is_rejected_with_its_cause(plant, command, args, code, words):
    plant.submit("x", command, args)
    plant.run()
    assert plant.outcomes() == [("x", "rejected", code)]
    assert words in plant.sent("result")[0]["error"]["message"]
    assert plant.a.driver.ran == []


@pytest.mark.parametrize(("waited", "ran"), [(29.9, ["x"]), (30, [])])
def test_a_command_starts_within_30_s_or_never_even_if_the_clock_steps_back(plant, waited, ran):
    plant.submit("x")
    plant.clock.advance(waited)
    plant.clock.wall -= timedelta(days=1)
    plant.run()
    assert plant.a.driver.ran == ran
    assert plant.outcomes() == [("x", "done", None) if ran else ("x", "rejected", "expired")]


def test_expires_counts_on_arrival_and_at_the_start(plant):
    plant.submit("past", expires=plant.clock.now())
    plant.submit("soon", expires=plant.clock.now() + timedelta(seconds=2))
    plant.submit("later", expires=plant.clock.now() + timedelta(seconds=4))
    plant.clock.advance(3)
    plant.run()
    assert plant.a.driver.ran == ["later"]
    assert [code for _, _, code in plant.outcomes()] == ["expired", "expired", None]


def test_a_driver_is_told_how_long_it_has_to_reach_the_device(plant):
    plant.a.driver.during_command = lambda: plant.a.time_left
    plant.submit("plain")
    plant.submit("hurried", expires=plant.clock.now() + timedelta(seconds=12))
    plant.clock.advance(10)
    plant.run()
    assert [result["data"] for result in plant.sent("result")] == [20, 2]


def test_a_command_behind_a_hung_line_is_rejected_by_the_supervisor(plant):
    plant.submit("x")
    plant.clock.advance(31)
    plant.bridge.supervise()
    assert plant.outcomes() == [("x", "rejected", "expired")]


def test_a_stop_jumps_a_full_queue_and_voids_the_starts_that_it_overtakes(plant):
    plant.submit("start", "mix")
    plant.submit("other", "mix", device="b")
    for n in range(MAX_WAITING):
        plant.submit(n)
    plant.submit("stop", "halt")
    plant.submit("after", "mix")
    plant.run()
    assert plant.a.driver.ran == ["stop", *map(str, range(MAX_WAITING - 1)), "after"]
    assert plant.b.driver.ran == ["other"]
    assert plant.outcomes()[:2] == [
        (MAX_WAITING - 1, "rejected", "queue_full"),
        ("start", "rejected", "stopped"),
    ]


def test_lasting_work_is_accepted_lets_a_stop_through_and_ends_after_a_restart(plant):
    plant.submit("job", "mix")
    plant.run(100)
    plant.submit("stop", "halt")
    plant.run()
    plant.restart()
    plant.a.driver.finished = True
    plant.run()
    expected = [("job", "accepted", None), ("stop", "done", None), ("job", "done", None)]
    assert plant.outcomes() == expected
    assert len(plant.sent("event/mixed")) == 1


def test_work_that_partly_fails_keeps_its_data(plant):
    plant.submit("job", "mix")
    plant.run()
    plant.a.commit(Work(), Outcome("job", {"first": "done"}, Failed("no", "the second was not")))
    result = plant.sent("result")[-1]
    assert (result["status"], result["data"]) == ("failed", {"first": "done"})


def test_with_a_failing_disk_only_a_stop_runs_and_results_are_saved_later(plant):
    plant.disk_fails()
    plant.submit("start", "mix")
    plant.submit("stop", "halt")
    plant.run()
    assert plant.a.driver.ran == ["stop"]
    assert plant.notices() == [("start", "rejected", "store_failed"), ("stop", "done", None)]
    assert "store_failed" in plant.bridge.alarms()

    plant.disk_fails(False)
    plant.submit("start", "mix")
    plant.bridge.supervise()
    plant.run()
    assert plant.a.driver.ran == ["stop"]
    assert plant.outcomes() == plant.notices()[:2]
    assert plant.bridge.alarms() == {}


def test_a_full_outbox_starts_no_work_and_raises_an_alarm_until_it_drains(tmp_path):
    plant = Plant(tmp_path, outbox_bytes=1000)
    for n in range(20):
        plant.submit(n)
    plant.run(1)
    plant.submit("start", "mix")
    plant.submit("stop", "halt")
    plant.run()
    assert plant.outcomes()[-2:] == [("start", "rejected", "stopped"), ("stop", "done", None)]
    plant.submit("again", "mix")
    plant.run()
    assert plant.outcomes()[-1] == ("again", "rejected", "outbox_full")
    assert not plant.a.has_room
    assert [(e["data"]["code"], e["data"]["active"]) for e in plant.sent("event")] == [
        ("outbox_full", True)
    ]
    plant.store.outbox.remove(range(99))
    plant.run(1)
    assert [(e["seq"], e["data"]["active"]) for e in plant.sent("event")] == [(2, False)]


def test_shutdown_rejects_what_waits_and_what_comes(plant):
    plant.submit("waiting")
    plant.bridge.stop()
    plant.submit("late")
    assert [code for _, _, code in plant.outcomes()] == ["shutdown", "shutdown"]


def test_a_stop_waits_for_no_flush_and_so_is_unknown_after_a_restart(plant):
    statements = []
    plant.store._db.set_trace_callback(statements.append)
    plant.a.driver.during_command = lambda: statements.append("RUN")
    plant.submit("first", "halt")
    plant.line.turn()
    before = statements[: statements.index("RUN")]
    assert before.count("COMMIT") == before.count("PRAGMA synchronous = NORMAL") == 2
    plant.submit("second", "halt")
    plant.restart()
    assert plant.outcomes() == [("first", "done", None), ("second", "unknown", "restart")]
