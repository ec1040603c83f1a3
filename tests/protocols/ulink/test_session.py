"""Polling: records and how they are kept, points and alarms, slow and shared lines."""

from decimal import Decimal

import pytest

from protocols.errors import BadReply, ContactLost, NotStored
from protocols.testing import FakeHost
from protocols.ulink.books import MAX_TICKETS
from protocols.ulink.driver import DECLARATION, SLICE
from protocols.ulink.ledger import MAX_UNSTORED
from protocols.ulink.settings import Settings
from protocols.ulink.simulated_plant import SimulatedPlant
from protocols.ulink.wire import Ack, Call, Message
from tests.protocols.ulink.samples import BRIEF
from tests.protocols.ulink.yard import Works, carries


def test_an_idle_plant_is_kept_awake_and_nothing_is_written(works):
    works.restart(materials=("SAND",), timezone="UTC")
    works.run(2)
    at_start = works.host.commits
    works.run(400)
    assert works.host.commits == at_start <= 2
    assert works.link.sent.count(Call("1").encode()) > 300
    assert works.link.sent[-1] == Call("1", wake=False).encode()
    assert len(works.requests("W001")) == 1


def test_records_come_in_order(works):
    for number in (1, 2, 3):
        works.load(number)
        works.plant.deliver("SAND", 40000, ticket=str(number))
    works.run(8)
    assert (works.batched(), len(works.events("delivery"))) == (["1", "2", "3"], 3)


def test_a_serial_answer_is_not_read_byte_by_byte(serial):
    link, reads, receive = serial.link, [], serial.link.receive

    def all_that_has_come(timeout):
        data = receive(timeout)
        while more := receive(0):
            data += more
        reads.extend([len(data)] if data else [])
        return data

    link.bytewise, link.receive = True, all_that_has_come
    link.expect = lambda count: serial.clock.advance(count * link.byte_time)
    serial.load(1)
    serial.run(1)
    assert serial.batched() == ["1"]
    assert sum(reads) > 5 * len(reads)


@pytest.mark.parametrize(
    ("state", "activity", "alarms"),
    [("I", "running", []), ("N", "attention", ["not_ready"]), ("Z", "idle", [])],
)
def test_the_status_of_the_wake_up(works, state, activity, alarms):
    works.plant.state = state
    works.poll()
    assert (works.points["status"], works.points["activity"]) == (state, activity)
    assert list(works.host.alarms) == alarms


def test_a_record_that_cannot_be_read_is_kept_raw(works):
    works.plant.results.extend(["T014\rsmudge \xe9\r", BRIEF])
    works.run(3)
    assert works.event_names() == ["unreadable", "batch"]
    assert works.events("unreadable")[0].text == "T014\rsmudge \xe9\r"


@pytest.mark.parametrize(("name", "value"), [("has_room", False), ("store_failing", True)])
def test_results_stay_in_the_plant_while_they_cannot_be_stored(works, name, value):
    works.load(1)
    setattr(works.host, name, value)
    works.run(10)
    assert (len(works.plant.results), works.points["results_pending"]) == (1, True)
    setattr(works.host, name, not value)
    works.run(5)
    assert (works.event_names(), len(works.plant.results)) == (["batch"], 0)


def test_tcp_holds_a_record_that_the_store_refuses_and_asks_for_no_more(tcp):
    def fail_as_it_leaves(frame, deliver):
        tcp.host.store_failing |= carries(frame, "T013")
        return deliver()

    tcp.load(1)
    tcp.load(2)
    tcp.plant.deliver("SAND", 1)
    tcp.yard.fault = fail_as_it_leaves
    tcp.run(10)
    assert (len(tcp.plant.results), len(tcp.plant.deliveries)) == (1, 1)
    tcp.yard.fault, tcp.host.store_failing = None, False
    tcp.run(5)
    assert (tcp.event_names(), tcp.batched()) == (["batch", "batch", "delivery"], ["1", "2"])


def test_unasked_records_fill_no_more_memory_than_the_limit(tcp):
    tcp.host.store_failing = True
    for number in range(MAX_UNSTORED + 50):
        tcp.link.inject(Message(BRIEF.replace("12345678", str(number)).encode()).encode())
    tcp.poll(3)
    assert isinstance(tcp.trouble, NotStored)
    tcp.host.store_failing = False
    tcp.poll(3)
    assert len(tcp.batched()) == MAX_UNSTORED + 50


def test_a_clean_stop_waits_for_the_result_that_is_on_its_way(tcp):
    tcp.load(1)
    tcp.load(2)
    tcp.yard.answer_time = 1.5
    tcp.poll()
    assert tcp.batched() == []
    tcp.driver.close()
    assert (tcp.batched(), len(tcp.plant.results)) == (["1"], 1)


def test_serial_acknowledges_a_record_only_after_the_commit(serial):
    stored_at_release = []
    release = serial.plant.release

    def watched(data):
        stored_at_release.append(len(serial.batched()))
        return release(data)

    serial.restart(delivery_interval=0)
    serial.plant.release = watched
    serial.load(1)
    serial.poll()
    assert stored_at_release == [1]


def test_serial_books_a_record_once_when_its_ack_never_arrives(serial):
    serial.load(1)
    serial.restart(results="brief")
    serial.yard.fault = lambda frame, deliver: b"" if isinstance(frame, Ack) else deliver()
    serial.run(30)
    serial.yard.fault = None
    serial.restart()
    serial.run(5)
    assert (serial.batched(), len(serial.plant.results)) == (["1"], 0)


def test_inventory_as_points_and_unknown_materials_as_an_alarm(works):
    works.restart(materials=("GOLD", "SAND", "LIME"))
    works.plant.deliver("SAND", 500)
    works.run(3)
    assert (works.points["on_hand_2"], works.points["received_today_2"]) == (900500, 500)
    assert "on_hand_1" not in works.points
    assert works.host.alarms == {"unknown_material": "the plant has no GOLD, LIME"}
    works.plant.ignored.add("T011")
    works.run(200)
    assert "on_hand_2" not in works.points
    assert list(works.host.alarms) == ["inventory_unread", "unknown_material"]


def test_a_plant_that_ignores_optional_requests_is_good_and_served(works):
    works.restart(timezone="UTC")
    works.plant.ignored |= {"T019", "W001"}
    works.poll()
    assert works.points["activity"] == "idle"
    assert works.end(works.ticket(1)).status == "done"
    works.run(600)
    assert works.trouble is None
    assert len(works.requests("T019")) < 8
    assert sorted(works.host.alarms) == ["clock_not_set", "deliveries_unread"]


def test_a_plant_that_garbles_every_delivery_is_not_asked_without_pause(tcp):
    tcp.plant.deliveries.extend(["T020\rsmudge\r"] * 100)
    tcp.run(10)
    assert 1 <= len(tcp.events("unreadable")) <= 4


def test_results_that_are_not_handed_over_are_a_fault(serial):
    serial.load(1)
    serial.plant.ignored.add("T013")
    serial.run(60)
    assert (serial.points["activity"], list(serial.host.alarms)) == ("fault", ["results_unread"])


def test_no_call_keeps_the_thread_at_300_baud(serial):
    serial.link.byte_time, serial.link.bytewise = 10 / 300, True
    serial.load(1)
    assert serial.ticket(2).status == "accepted"
    while not serial.outcome():
        began, serial.link.sent = serial.clock.time, []
        serial.driver.poll()
        writing = sum(map(len, serial.link.sent)) * serial.link.byte_time  # a real port buffers
        assert serial.clock.time - began - writing < SLICE + 0.5
    assert (serial.outcome().status, serial.batched()) == ("done", ["1"])


def test_a_babbling_line_is_given_up(works):
    def babble(timeout):
        works.clock.advance(0.1)
        return b"\x16\x01\x31\x02x"

    works.link.receive = babble
    while works.trouble is None:
        works.poll()
        assert works.clock.time < 1300
    assert isinstance(works.trouble, BadReply)


def test_a_wake_up_answered_by_noise_is_told_from_silence(works):
    for answer, words in ((b"\xf8\x80\xfe", "bad reply"), (b"", "no answer")):
        works.yard.fault = lambda frame, deliver, answer=answer: answer
        works.run(30)
        while not works.trouble:
            works.poll()
        assert str(works.trouble).startswith(words)


@pytest.mark.parametrize("whose", ["ours", "the plant's"])
def test_blocks_that_fail_their_checksum_are_a_diagnosis_until_one_passes(serial, whose):
    if whose == "ours":
        serial.restart(crc_from="text")
    else:
        serial.yard.fault = lambda frame, deliver: deliver().replace(b"\r\x03", b"!\x03")
    while not serial.trouble:
        serial.poll()
    assert "checksum" in str(serial.trouble)
    serial.host.points = {}
    serial.run(60)
    assert serial.points == {}
    serial.yard.fault = None
    serial.yard._layout = serial.settings.layout
    serial.run(10)
    assert (serial.trouble, serial.points["activity"], serial.host.alarms) == (None, "idle", {})


def test_the_clock_is_set_once_a_day_and_when_summer_time_begins():
    works = Works(timezone="Europe/Berlin", poll_interval=120, delivery_interval=0)
    works.clock.time = 88 * 86400.0  # 30 March 2030, the day before
    works.run(7200)
    works.link.down = True
    works.run(5)
    works.link.down = False
    works.run(86400)
    hours = [text[4:18] for text in works.requests("W001")]
    assert hours == ["30-Mar-2030 01", "31-Mar-2030 01", "31-Mar-2030 03"]


def test_an_echoing_adapter_is_named_and_confirms_nothing(serial):
    serial.link.echo = True
    serial.poll()
    assert isinstance(serial.trouble, BadReply)
    assert "local_echo" in str(serial.trouble)
    assert serial.ticket(1).error == ("rejected", "offline")


def neighbour(works, plant):
    host = FakeHost(works.clock)
    host.devices_on_line = works.host.devices_on_line = 2
    return DECLARATION.driver(Settings(plant=plant), works.link, host), host


def test_plants_on_one_line_do_not_talk_into_each_others_visits(serial):
    serial.yard.plants["B2"] = other = SimulatedPlant()
    driver, host = neighbour(serial, "B2")
    serial.yard.answer_time = 0.9
    serial.load(1)
    other.deliver("SAND", 7)
    serial.ticket(2)
    for _ in range(20):
        driver.poll()
        serial.poll()
    assert (serial.event_names(), serial.outcome().status) == (["batch"], "done")
    assert ([record.quantity for record in host.records], other.queue) == ([Decimal(7)], [])


def test_a_silent_plant_leaves_most_of_a_shared_line_to_the_others(serial):
    driver, _ = neighbour(serial, "9")
    end, losses = serial.clock.time + 300, 0
    while serial.clock.time < end:
        try:
            driver.poll()
        except ContactLost:
            losses += 1
        serial.poll()
    assert losses
    assert serial.link.sent.count(Call("1").encode()) > 150


def test_only_the_latest_tickets_are_remembered():
    works = Works()
    for number in range(1, MAX_TICKETS + 2):
        works.ticket(number)
        works.plant.batch()
    assert works.ticket(2).error == ("rejected", "already_batched")
    assert works.ticket(1).status == "done"
