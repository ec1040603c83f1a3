"""Whatever a broker does, later records and results arrive, or an alarm says why."""

from contextlib import closing

import pytest

from edge.mqtt.caller import Caller
from edge.store import Reader
from tests.edge.mqtt.broker import Broker
from tests.edge.mqtt.rig import DIALECTS, ROOT

each_dialect = pytest.mark.parametrize("dialect", DIALECTS)
LIMITS = [
    (dialect, way)
    for dialect in DIALECTS
    for way in ("announce", "tell", "hang up", "withhold", 0x83, 0x95)
    if dialect == "5"
    or way in ("hang up", "withhold")
    or (dialect, way) == ("sparkplug", "announce")
]


def is_record(message):
    return b'"type":"mixed"' in message.payload


def name(rig):
    return "sparkplug" if rig.sparkplug else "mqtt"


@each_dialect
def test_withheld_receipts_raise_an_alarm_and_bring_a_new_connection(rig, dialect):
    rig.broker.verdict = lambda message: "withhold" if is_record(message) else None
    rig.configure(dialect).up().record(30)
    code = f"{name(rig)}_stalled"
    rig.until(lambda: code in rig.published_alarms(), 40)
    rig.wait(5)
    assert (code in rig.alarms, rig.depth, rig.broker.connections > 1) == (True, 30, True)
    rig.broker.verdict = lambda _: None
    rig.until(lambda: not (rig.depth or rig.alarms))
    assert set(rig.seqs()) == set(range(1, 31))


@each_dialect
def test_one_lost_receipt_strands_nothing(rig, dialect):
    once = ["withhold"]
    rig.broker.verdict = lambda m: once.pop() if once and b'"seq":3,' in m.payload else None
    rig.configure(dialect).up().record(30)
    rig.until(lambda: not (rig.depth or rig.alarms))
    assert set(rig.seqs()) == set(range(1, 31))


def test_a_receipt_with_a_reason_that_mqtt_lacks_frees_no_record(rig):
    rig.broker.verdict = lambda message: 0x42 if is_record(message) else None
    rig.configure().up().record()
    rig.until(lambda: rig.broker.connections > 1)
    assert rig.depth == 1
    rig.broker.verdict = lambda _: None
    rig.until(lambda: not rig.depth)


@each_dialect
def test_receipts_and_echoes_may_come_in_any_order(rig, dialect):
    rig.broker.reorder = True
    rig.configure(dialect).up()
    with rig.broker.lock:  # so that it reads many at once
        rig.record(60)
        rig.wait(1)
    rig.until(lambda: not rig.depth)
    assert (rig.seqs(), rig.broker.connections, rig.had) == (list(range(1, 61)), 1, {})


def test_refusals_out_of_order_go_back_to_the_lowest(rig):
    refusals = {b'"seq":3,': 0x97, b'"seq":5,': 0x97}
    rig.broker.verdict = lambda m: next((refusals.pop(k) for k in refusals if k in m.payload), None)
    rig.broker.reorder = True
    rig.configure().up()
    with rig.broker.lock:
        rig.record(8)
        rig.wait(1)
    rig.until(lambda: not (rig.depth or rig.alarms))
    assert (sorted(rig.seqs()), rig.broker.connections) == (list(range(1, 9)), 1)


@pytest.mark.parametrize(("dialect", "way"), LIMITS)
def test_a_result_over_the_limit_comes_short_and_blocks_nothing(rig, dialect, way):
    rig.broker.limit, rig.broker.over_limit = 128 << 10, way
    rig.configure(dialect).up()
    rig.plant.a.driver.during_command = lambda: {"rows": "x" * 141_000}
    rig.plant.submit("large")
    rig.plant.run()
    rig.plant.a.driver.during_command = lambda: None
    rig.plant.submit("next")
    rig.until(lambda: len(rig.results()) == 2 and not (rig.depth or rig.alarms))
    assert rig.results() == {("large", "done"), ("next", "done")}
    assert (rig.broker.connections == 1) == (way in ("announce", 0x83))


@pytest.mark.parametrize(("dialect", "way"), LIMITS)
def test_an_event_over_the_limit_is_set_aside_until_the_limit_grows(rig, dialect, way):
    rig.broker.limit, rig.broker.over_limit = 20_000, way
    rig.configure(dialect).up()
    for size in (0, 30_000, 0, 40_000, 0):
        rig.record(size=size)
    rig.until(lambda: set(rig.seqs()) == {1, 3, 5} and list(rig.alarms) == ["event_set_aside"])
    rig.until(lambda: "event_set_aside" in rig.published_alarms())
    reader = Reader.SPARKPLUG if rig.sparkplug else Reader.JSON
    rig.until(lambda: not rig.plant.store.outbox.after(0, 1, reader))
    connections = rig.broker.connections
    rig.wait(20)
    assert (rig.broker.connections, rig.depth) == (connections, 2)

    rig.broker.limit = None
    rig.broker.hang_up()
    rig.until(lambda: not (rig.depth or rig.alarms))
    assert set(rig.seqs()) == {1, 2, 3, 4, 5}


def test_a_limit_that_cannot_be_noticed_can_be_set(rig):
    rig.broker.limit, rig.broker.over_limit = 20_000, 0x80  # 3.1.1 acknowledges and discards
    rig.configure("3.1.1", max_packet=20_000).up().record(size=30_000)
    rig.until(lambda: "event_set_aside" in rig.alarms)
    assert rig.depth == 1


@each_dialect
def test_a_connection_that_is_cut_now_and_then_teaches_no_limit(rig, dialect):
    cuts = ["hang up"] * 2
    rig.broker.verdict = lambda m: cuts.pop() if cuts and len(m.payload) > 30_000 else None
    rig.configure(dialect).up().record(size=30_000)
    rig.until(lambda: not rig.depth)
    assert "event_set_aside" not in rig.had


@each_dialect
def test_a_limit_that_was_learned_in_error_is_tried_again(rig, dialect, monkeypatch):
    monkeypatch.setattr("edge.mqtt.habits.FIRST_RECHECK", 20)
    cuts = ["hang up"] * 3
    rig.broker.verdict = lambda m: cuts.pop() if cuts and len(m.payload) > 30_000 else None
    rig.configure(dialect).up().record(size=30_000)
    rig.until(lambda: not cuts and rig.broker.connections == 4)
    rig.until(lambda: not (rig.depth or rig.alarms), 60)
    assert (rig.seqs(), rig.broker.connections) == ([1], 4)


@pytest.mark.parametrize("dialect", ["5", "3.1.1"])
def test_a_topic_that_makes_the_broker_hang_up_blocks_no_other(rig, dialect):
    rig.broker.verdict = lambda message: "hang up" if "/b/event/" in message.topic else None
    rig.configure(dialect).up().record(device="b")
    rig.record(3)
    rig.until(lambda: list(rig.alarms) == ["publish_refused"] and rig.depth == 1)
    assert f"{ROOT}/b/event/mixed" in rig.alarms["publish_refused"]
    rig.broker.verdict = lambda _: None
    rig.step = 1
    rig.until(lambda: not (rig.depth or rig.alarms))


@each_dialect
def test_connections_that_never_last_are_an_alarm(rig, dialect):
    rig.configure(dialect).up()
    code = f"{name(rig)}_unsteady"
    for _ in range(4):
        rig.broker.hang_up()
        rig.wait(4)
    assert "client_id" in rig.had[code]
    rig.until(lambda: code in rig.published_alarms() and not rig.alarms)


@pytest.mark.parametrize("dialect", ["5", "sparkplug"])
@pytest.mark.parametrize("keep_alive", [0, 60])
def test_a_silent_path_is_left_whatever_keep_alive_the_broker_imposes(rig, dialect, keep_alive):
    rig.broker.keep_alive = keep_alive
    rig.configure(dialect).up().wait(3)
    rig.broker.frozen = True
    rig.until(lambda: f"{name(rig)}_offline" in rig.had, 25)
    rig.command("late", "mix")
    rig.broker.frozen = False
    rig.until(lambda: not rig.alarms)
    assert rig.plant.a.driver.ran == []


def test_a_shorter_keep_alive_is_kept(rig):
    rig.broker.keep_alive = 2
    rig.configure().up().wait(10)
    assert rig.broker.pings >= 5


@pytest.mark.parametrize(
    ("dialect", "keys"), [("5", {}), ("sparkplug", {}), ("3.1.1", {"retain": False})]
)
def test_a_broker_without_retain_is_served(rig, dialect, keys):
    rig.broker.retain = False
    rig.configure(dialect, **keys).up().record()
    rig.until(lambda: rig.seqs() == [1])
    assert not any(message.retain for message in rig.broker.taken)
    if not rig.sparkplug:
        with closing(Caller(rig.plant.config.broker, "a")) as caller:
            caller.send("halt", b'{"id": "s"}')
            rig.until(lambda: caller.result("s", 0) or rig.plant.a.driver.ran == ["s"])
        rig.step = 1
        rig.until(lambda: len(rig.all("a/meta")) > 1, 70)


def test_3_1_1_cannot_say_that_it_lacks_retain_so_the_alarm_names_the_setting(rig):
    rig.broker.retain = False
    rig.configure("3.1.1").start()
    rig.until(lambda: "retain = false" in rig.had.get("mqtt_offline", ""))


@each_dialect
def test_a_refused_subscription_is_an_alarm_and_is_tried_again(rig, dialect):
    rig.broker.refused_subscriptions = "command", "DCMD"
    rig.configure(dialect).up().record()
    rig.until(lambda: rig.seqs() and any("subscribe_refused" in c for c in rig.published_alarms()))
    rig.broker.refused_subscriptions = ()
    rig.until(lambda: not rig.alarms)
    rig.command("s")
    rig.until(lambda: ("s", "done") in rig.results())


@each_dialect
def test_a_broker_that_stalls_gives_way_to_the_next_url(rig, dialect):
    with closing(Broker()) as first:
        first.verdict = lambda message: "withhold" if is_record(message) else None
        urls = [f"mqtt://127.0.0.1:{broker.port}" for broker in (first, rig.broker)]
        rig.configure(dialect, url=urls).start().record()
        rig.until(lambda: rig.seqs() == [1] and not rig.alarms)
    assert first.connections == 1
    assert rig.plant.bridge.brokers == {name(rig): f"127.0.0.1:{rig.broker.port}"}
