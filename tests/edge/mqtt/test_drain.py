import pytest

from edge.mqtt.drain import RETRY_REFUSED, Drain


class Broker:
    """Stands where the connection does, and answers only when the test says so."""

    def __init__(self):
        self.waiting, self.taken, self.refused = [], [], set()

    @property
    def room(self):
        return 5 - len(self.waiting)

    def publish(self, topic, payload, receipt):
        self.waiting.append((topic, payload, receipt))

    def answer(self):
        waiting, self.waiting = self.waiting, []
        for topic, payload, receipt in waiting:
            if topic not in self.refused:
                self.taken.append(int(payload))
            receipt("Not authorized" if topic in self.refused else None)


@pytest.fixture
def outbox(plant):
    with plant.store.transaction() as tx:
        letters = [("odd" if n % 2 else "even", b"%d" % n) for n in range(400)]
        plant.store.outbox.add_records(tx, "a", letters)
    return plant.store.outbox


def settle(drain, broker):
    while drain.advance() or broker.waiting:
        broker.answer()


def test_only_a_window_is_in_memory_and_nothing_is_freed_unacknowledged(outbox):
    silent = Broker()
    drain = Drain(outbox, silent, "r")
    for _ in range(10):
        drain.advance()
    assert (len(silent.waiting), outbox.stats().depth) == (5, 400)

    broker = Broker()
    settle(Drain(outbox, broker, "r"), broker)
    assert broker.taken == list(range(400))
    assert (outbox.stats().depth, outbox.stats().bytes) == (0, 0)


def test_a_refused_topic_waits_in_order_while_others_go_on(outbox, plant):
    broker = Broker()
    broker.refused.add("r/a/odd")
    drain = Drain(outbox, broker, "r", plant.clock.monotonic)
    for _ in range(3):
        settle(drain, broker)
        plant.clock.advance(RETRY_REFUSED)
    assert (broker.taken, outbox.stats().depth) == (list(range(0, 400, 2)), 200)
    assert "r/a/odd (Not authorized)" in drain.refusal

    broker.refused.clear()
    settle(drain, broker)
    assert broker.taken[200:] == list(range(1, 400, 2))
    assert (outbox.stats().depth, drain.refusal) == (0, None)


def test_records_go_out_while_the_disk_fails_and_are_freed_later(outbox, plant):
    broker = Broker()
    drain = Drain(outbox, broker, "r")
    plant.disk_fails()
    settle(drain, broker)
    assert (broker.taken, outbox.stats().depth) == (list(range(400)), 400)
    plant.disk_fails(False)
    settle(drain, broker)
    assert (len(broker.taken), outbox.stats().depth) == (400, 0)


def test_a_result_lets_the_state_go_first_and_a_record_does_not(plant):
    with plant.store.transaction() as tx:
        plant.store.outbox.add_records(tx, "a", [("event/mixed", b"1")])
        plant.store.outbox.add_result(tx, "a", b"3")
    broker = Broker()
    state = ("r/a/state", b"2", lambda _: None)
    settle(
        Drain(plant.store.outbox, broker, "r", before_result=lambda: broker.publish(*state)), broker
    )
    assert broker.taken == [1, 2, 3]
