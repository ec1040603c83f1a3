from unittest.mock import Mock

from edge.runtime.tap import FRAMES, MAX_DATA, Meter, WireTap
from tests.edge.toy import Clock


def tapped(*replies):
    clock, replies = Clock(), iter(replies)
    link = Mock(byte_time=0.0, receive=lambda timeout: (clock.advance(timeout), next(replies))[1])
    meter = Meter(clock)
    return WireTap(link, meter, clock), meter


def test_a_slow_answer_in_pieces_is_one_frame_and_no_error():
    tap, meter = tapped(b"", b"a", b"b", b"")
    tap.send(b"?")
    for _ in range(3):
        tap.receive(0.25)
    tap.send(b"needs no answer")
    tap.send(b"?")
    assert (meter.total.answers, meter.total.slowest, meter.total.errors) == (1, 0.5, 0)
    assert [traced.frame.data for traced in tap.frames] == [b"?", b"ab", b"needs no answer", b"?"]
    tap.receive(0.25)
    tap.send(b"?")
    assert meter.total.errors == 1


def test_the_ring_is_bounded():
    tap, _ = tapped()
    for _ in range(2 * FRAMES):
        tap.send(bytes(2 * MAX_DATA))
    assert sum(len(traced.frame.data) for traced in tap.frames) == FRAMES * MAX_DATA


def test_an_unanswered_request_that_ends_a_poll_is_one_error():
    tap, meter = tapped(b"")
    tap.send(b"?")
    tap.receive(0.25)
    tap.fail()
    tap.send(b"?")
    assert meter.total.errors == 1
