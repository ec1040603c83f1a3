"""No job reaches the machine after its command's time, and none begins before its start clause."""

from datetime import timedelta

import pytest

from tests.protocols.euromap63.shop import STANDING, Shop


@pytest.fixture
def shop():
    shop = Shop(timezone="Asia/Kolkata", poll_interval=1, session_timeout=60).up(10)
    shop.files["A.SET"] = b""
    return shop


def in_seconds(shop, seconds):
    moment = (shop.clock.now() + timedelta(seconds=seconds)).astimezone(shop.settings.zone())
    return {"time": f"{moment:%H:%M:%S}", "date": f"{moment:%Y-%m-%d}"}


@pytest.mark.parametrize("time_left", [0.6, 3.5, 30])
def test_a_request_is_gone_before_its_time_is_up(shop, time_left):
    shop.host.time_left, shop.machine.deaf = time_left, True
    late = shop.clock.time + time_left
    shop.command("set", values={"SetCntCyc": 1})
    shop.until(shop.requests)
    shop.until(lambda: not any(b"EXECUTE" in request for request in shop.requests()))
    assert late - 0.3 < shop.clock.time < late
    shop.machine.deaf = False
    assert shop.result().error == ("failed", "not_taken")
    assert not shop.press.was_set


def test_an_early_withdrawal_does_not_cost_the_next_command_its_turn(shop):
    shop.host.time_left, shop.machine.deaf = 1, True
    shop.command("set", values={"SetCntCyc": 1})
    shop.host.time_left = 30
    shop.command("set", values={"SetCntCyc": 2})
    shop.run(2)
    shop.machine.deaf = False
    assert shop.result("c2").status == "done"
    assert list(shop.press.was_set) == [("SetCntCyc", 2)]


def test_a_command_that_expires_in_the_queue_never_goes_out(shop):
    shop.machine.deaf = True
    shop.command("get_info")
    shop.host.time_left = 1
    shop.command("set", values={"SetCntCyc": 2})
    shop.run(1)
    shop.machine.deaf = False
    assert shop.result("c2").error == ("rejected", "expired")
    assert not shop.press.was_set


def test_a_request_that_took_too_long_to_write_is_not_put_in_place(shop):
    write, shop.host.time_left, shop.link.racing = shop.link.shared.write, 3, True

    def slow(name, data):
        shop.clock.advance(4 * (b"EXECUTE" in data))
        write(name, data)

    shop.link.shared.write = slow
    assert shop.do("set", values={"SetCntCyc": 2}).error == ("rejected", "expired")
    assert not shop.press.was_set
    assert "PBRQ.NEW" not in shop.files


def test_a_download_waits_for_its_time_beyond_job_timeout(shop):
    assert shop.do("sync_clock").status == shop.do("upload", file="B.SET").status == "done"
    shop.command("download", file="B.SET", archive="caps", start_at=in_seconds(shop, 100))
    shop.run(95)
    assert not shop.press.archive
    assert shop.result().status == "done"
    assert list(shop.press.archive) == ["caps"]


def test_a_start_that_has_passed_or_is_too_far_off_is_rejected(shop):
    for start in (
        in_seconds(shop, -2),
        in_seconds(shop, 86402),
        {"time": "00:00:00"},
        {"time": "00:00:00", "date": "0001-01-01"},
    ):
        assert shop.command("download", file="A.SET", start_at=start).code == "out_of_range"
    shop.host.command_expires = shop.clock.now() + timedelta(seconds=50)
    assert shop.command("download", file="A.SET", start_at=in_seconds(shop, 60)).code == "expired"


def test_an_upload_waits_for_its_condition_until_its_timeout(shop):
    shop.command("upload", file="B.SET", start={"token": "ActCntCyc", "value": 1002})
    shop.command("upload", file="C.SET", start={"token": "ActCntCyc", "value": 1003}, timeout=5)
    shop.shoot(pause=10)
    assert "B.SET" not in shop.files
    shop.shoot(2)
    assert (shop.result("c1").status, shop.result("c2").status) == ("done", "unknown")
    assert ("B.SET" in shop.files, "C.SET" in shop.files, shop.running()) == (True, False, STANDING)
    both = {"start": {"token": "ActCntCyc", "value": 1}, "start_at": in_seconds(shop, 9)}
    assert shop.command("upload", file="D.SET", **both).code == "bad_arguments"
