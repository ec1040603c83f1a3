"""The pace, what may pass a backlog, `history` and `replay`."""

import json
from itertools import pairwise

import pytest

from edge.mqtt import documents, replay, session
from edge.mqtt.connection import Connection
from edge.mqtt.pace import Pace
from tests.edge.mqtt.rig import DIALECTS, ROOT


def waiting_after(seconds, made_in):
    """How many records wait after each second, when `made_in` says how many each one brings."""
    now = made = sent = 0
    pace, waiting = Pace(100, lambda: made, lambda: now), []
    for second in range(seconds):
        made += made_in(second)
        for tenth in range(10):
            now = second + tenth / 10
            while sent < made and pace.spend():
                sent += 1
        waiting.append(made - sent)
    return waiting


def test_a_burst_goes_at_the_rate_on_top_of_the_steady_one():
    assert waiting_after(21, lambda second: 3000 * (second == 10))[-1] in range(1800, 1830)
    assert waiting_after(21, lambda second: 3000 * (second == 10) + 50)[-1] in range(1600, 1900)


@pytest.mark.parametrize(("batch", "every"), [(300, 1), (1500, 5), (6000, 25)])
def test_the_pace_does_not_fall_behind_a_site_that_steadily_makes_more(batch, every):
    waiting = waiting_after(700, lambda second: batch * (second % every == 0))
    assert min(waiting[-every:]) < 100


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_backlog_is_paced_and_values_results_and_alarms_pass_it(rig, dialect):
    rig.configure(dialect, catch_up_rate=10).record(300)
    rig.plant.submit("old")
    rig.plant.run()
    began = rig.plant.clock.seconds
    rig.up().command("new")
    rig.plant.a.driver.points = {"activity": "idle", "level": 77}
    rig.plant.bridge.troubles["fire"] = "run"
    rig.until(lambda: len(rig.results()) == 2 and "fire" in rig.published_alarms())
    rig.until(lambda: rig.data("level") or b'"level":77' in b"".join(rig.all("a/state")))
    assert len(rig.seqs()) < 200
    rig.until(lambda: not rig.depth)
    assert rig.plant.clock.seconds - began >= 28
    assert rig.seqs() == list(range(1, 301))
    assert len(rig.data("result/id") or rig.all("a/result")) == 2


def test_a_rate_of_0_holds_nothing_back(rig):
    rig.step = 0.001
    rig.configure(catch_up_rate=0).record(500)
    rig.start().until(lambda: not rig.depth, 3)


def test_short_of_a_backlog_a_result_stays_behind_its_records(rig):
    rig.configure().record(50)
    rig.plant.submit("c")
    rig.plant.run()
    rig.up().until(lambda: not rig.depth)
    routes = [m.topic for m in rig.broker.taken if m.topic.endswith(("/mixed", "/result"))]
    assert routes.index(f"{ROOT}/a/result") == 50


def test_history_comes_before_any_event_never_runs_ahead_and_rests(rig):
    rig.configure(catch_up_rate=10).record(80)
    rig.up().until(lambda: rig.documents("a/history")[-1]["sent_seq"] == 80)
    events, store = 0, rig.plant.store.id
    for message in rig.broker.taken:
        events += "/event/" in message.topic
        if message.topic.endswith("a/history"):
            assert message.retain
            assert json.loads(message.payload)["sent_seq"] <= events
    first, *_, last = rig.documents("a/history")
    span = {"oldest_seq": 1, "last_seq": 80, "last_id": rig.documents("a/event/")[-1]["id"]}
    assert [first, last] == [{"store": store, **span, "sent_seq": n} for n in (0, 80)]
    assert rig.documents("b/history") == [
        {"store": store, "oldest_seq": None, "last_seq": 0, "last_id": None, "sent_seq": 0}
    ]
    rig.wait(3)
    said = len(rig.broker.taken)
    rig.wait(20)
    assert len(rig.broker.taken) == said


def test_the_broker_is_heard_between_the_histories_of_many_devices(rig, monkeypatch):
    steps, pump, history = [], Connection.pump, documents.history
    monkeypatch.setattr(session, "HISTORIES_AT_ONCE", 1)
    monkeypatch.setattr(Connection, "pump", lambda *a: steps.append("hear") or pump(*a))
    monkeypatch.setattr(documents, "history", lambda *a: steps.append(a[1]) or history(*a))
    rig.configure().up().until(lambda: rig.documents("b/history"))
    assert ("a", "b") in pairwise(steps)  # at the start they all go ahead of any event
    steps.clear()
    for device in "ab":
        rig.record(device=device)
    rig.until(lambda: all(rig.documents(f"{name}/history")[-1]["sent_seq"] for name in "ab"))
    assert ("a", "b") not in pairwise(steps)


def test_the_histories_of_a_large_site_are_paced(rig, monkeypatch):
    monkeypatch.setattr(session, "HISTORIES_A_SECOND", 0.2)  # so its two devices take 10 s
    rig.configure().up()
    for _ in range(25):
        rig.record()
        rig.wait(1)
    assert len(rig.documents("a/history")) in (3, 4)
    rig.until(lambda: rig.documents("a/history")[-1]["sent_seq"] == 25)


def ask(rig, command_id="r", **args):
    rig.command(command_id, "replay", args=args)


def end_of(rig, command_id="r"):
    def ends():
        results = rig.documents("a/result")
        return [r for r in results if r["id"] == command_id and r["status"] != "accepted"]

    return rig.until(ends)[-1]


def delivered(rig, count, **mqtt):
    rig.configure(**mqtt).up().record(count)
    rig.until(lambda: not rig.depth)
    events = [message for message in rig.broker.taken if "/event/" in message.topic]
    rig.broker.taken.clear()
    return events


def test_a_replay_is_the_same_bytes_between_its_two_results(rig):
    events = delivered(rig, 130)
    ask(rig, from_seq=5, to_seq=120)
    data = {"store": rig.plant.store.id, "from_seq": 5, "to_seq": 120, "sent": 116, "gone": []}
    done = {"id": "r", "command": "replay", "status": "done", "data": data, "error": None}
    assert end_of(rig) == done
    first, *again, last = (m for m in rig.broker.taken if m.topic.endswith(("/mixed", "/result")))
    assert (json.loads(first.payload)["status"], again) == ("accepted", events[4:120])
    assert json.loads(last.payload) == done
    assert rig.plant.store.journal.find("a", "r") is None


def test_what_is_not_kept_is_gone_and_what_was_never_made_is_not(rig, monkeypatch):
    delivered(rig, 9)
    kept = rig.plant.store.history.events
    monkeypatch.setattr(
        rig.plant.store.history, "events", lambda *a: [e for e in kept(*a) if e[0] in (3, 4, 7)]
    )
    ask(rig, from_seq=1, to_seq=50)
    data = end_of(rig)["data"]
    assert (data["to_seq"], data["sent"], data["gone"]) == (9, 3, [[1, 2], [5, 6], [8, 9]])
    ask(rig, "beyond", from_seq=10)
    assert [end_of(rig, "beyond")["data"][key] for key in ("sent", "gone")] == [0, []]


def test_a_replay_is_paced_and_nothing_live_waits_behind_it(rig):
    delivered(rig, 200, catch_up_rate=10)
    began = rig.plant.clock.seconds
    ask(rig, from_seq=1)
    rig.until(rig.seqs)
    rig.record()
    rig.command("stop")
    rig.until(lambda: 201 in rig.seqs() and ("stop", "done") in rig.results())
    assert len(rig.seqs()) < 150
    assert end_of(rig)["data"]["sent"] == 200
    assert rig.plant.clock.seconds - began >= 18


def test_a_replay_does_not_wait_for_the_end_of_a_backlog(rig):
    delivered(rig, 10, catch_up_rate=10)
    rig.record(1000)
    ask(rig, from_seq=1, to_seq=10)
    assert (end_of(rig)["data"]["sent"], rig.depth > 500) == (10, True)


def test_a_replay_tells_of_what_the_broker_would_not_take(rig):
    rig.configure(max_packet=20_000).up()
    for size in (0, 30_000, 0):
        rig.record(size=size)
    ask(rig, from_seq=1)
    assert [end_of(rig)["data"][key] for key in ("sent", "gone", "too_large")] == [2, [], [2]]
    rig.broker.verdict = lambda message: 0x97 if "/event/" in message.topic else None
    ask(rig, "refused", from_seq=1)
    assert end_of(rig, "refused")["error"]["code"] == "refused"


@pytest.mark.parametrize(
    ("mqtt", "envelope", "code"),
    [
        ({"replay": False}, {"args": {"from_seq": 1}}, "not_allowed"),
        ({}, {}, "bad_arguments"),
        ({}, {"args": {"from_seq": 2, "to_seq": 1}}, "bad_arguments"),
        ({}, {"args": {"from_seq": 1}, "retain": True}, "retained"),
        ({}, {"args": {"from_seq": 1}, "expires": "2001-01-01T00:00:00Z"}, "expired"),
    ],
)
def test_a_replay_is_rejected(rig, mqtt, envelope, code):
    delivered(rig, 2, **mqtt)
    rig.command("r", "replay", **envelope)
    assert (end_of(rig)["error"]["code"], rig.seqs()) == (code, [])


def test_only_so_many_replays_wait(rig, monkeypatch):
    monkeypatch.setattr(replay, "MAX_WAITING", 1)
    delivered(rig, 50, catch_up_rate=10)
    ask(rig, "first", from_seq=1)
    ask(rig, from_seq=1)
    assert end_of(rig)["error"]["code"] == "queue_full"


def test_a_record_that_nobody_hears_is_kept_and_status_says_so(rig):
    rig.broker.verdict = lambda _: 0x10
    rig.configure().up().wait(2)
    assert rig.alarms == {}
    rig.record()
    rig.until(lambda: "nobody_listens" in rig.published_alarms() and not rig.depth)
    rig.broker.verdict = lambda _: None
    ask(rig, from_seq=1)
    assert (end_of(rig)["data"]["sent"], rig.alarms) == (1, {})
