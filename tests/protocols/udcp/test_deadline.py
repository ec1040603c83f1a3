"""No signal stands in the folder once its command's time is over."""

import pytest

from tests.protocols.udcp.shop import QUERY, ByHand, order, result_file
from tests.protocols.udcp.test_dialog import asked


def seconds_until_withdrawn(shop, signal):
    began = shop.clock.time
    assert signal in shop.files
    while signal in shop.files:
        looked = shop.clock.time
        shop.poll()
    return looked - began


@pytest.mark.parametrize("poll_interval", [0.1, 1])
@pytest.mark.parametrize("left", [0.3, 1, 2.5, 9])
def test_a_command_is_withdrawn_in_time_and_the_driver_is_not_blamed(left, poll_interval):
    shop = ByHand(poll_interval=poll_interval).ready()
    shop.host.time_left = left
    dispense = order(shop)
    assert left - 1.1 < seconds_until_withdrawn(shop, "CMD.SIG") < left
    assert (shop.end(dispense).error, shop.trouble) == (("failed", "not_taken"), None)
    assert shop.files["CMD.DAT"] == QUERY


@pytest.mark.parametrize("left", [0.1, 3])
def test_a_command_whose_time_runs_out_behind_a_query_is_never_written(left):
    shop = ByHand()
    shop.take()
    shop.host.time_left = left
    dispense = order(shop)
    shop.run(left)
    shop.answer(result_file())
    assert shop.outcomes(dispense) == [("rejected", "expired", None)]
    assert shop.files.keys() == {"RESULT.DAT"}


def test_a_restart_keeps_the_deadline():
    shop = ByHand().ready()
    shop.host.time_left = 3
    order(shop)
    shop.restart()
    assert 2 < seconds_until_withdrawn(shop, "CMD.SIG") < 3


def test_work_that_began_in_time_may_last():
    shop = ByHand().ready()
    shop.host.time_left = 1
    dispense = order(shop)
    shop.take()
    shop.run(100)
    shop.answer(result_file(dosed=(12500, 0)))
    assert shop.end(dispense).status == "done"


def test_a_reply_has_its_own_deadline():
    shop = ByHand(poll_interval=1).ready()
    asked(shop)
    shop.host.time_left = 0.1
    assert shop.command("reply", button="ok").error == ("rejected", "expired")
    shop.host.time_left = 1.5
    reply = shop.start("reply", button="ok")
    assert 1 < seconds_until_withdrawn(shop, "REPLY.SIG") < 1.5
    assert shop.end(reply).error == ("failed", "not_taken")


@pytest.mark.parametrize("answer_after", [0, 5])
def test_the_second_spelling_of_a_renaming_gets_no_more_time(answer_after):
    shop = ByHand().ready()
    shop.host.time_left = 3
    renaming = shop.start("set_colorant_name", canister=1, name="TEAL")
    shop.take()
    shop.run(answer_after)
    shop.answer(result_file())
    assert ("CMD.SIG" in shop.files) is not bool(answer_after)
    assert shop.end(renaming, seconds=6).error == ("unknown", "unconfirmed")
