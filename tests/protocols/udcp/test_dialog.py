"""Prompts, replies and aborts, with the driver's files written by the test."""

import pytest

from tests.protocols.udcp.shop import (
    DOSED,
    QUERY,
    ByHand,
    during_commits,
    order,
    result_file,
    simulated,
)

QUESTION = b"[Msg]\r\nCode=7\r\nDlgType=4\r\nButtons=12\r\nMsg=Place the can\r\n"


@pytest.fixture
def shop():
    return ByHand().ready()


def asked(shop):
    dispense = order(shop)
    shop.take()
    shop.put("MSG", QUESTION)
    shop.poll()
    return dispense


def test_a_prompt_and_its_reply_also_across_a_restart(shop):
    assert shop.command("reply", button="ok").code == "no_prompt"
    dispense = asked(shop)
    shop.restart()
    shop.run(1000)
    (prompt,) = shop.events("prompt")
    assert (prompt.code, prompt.buttons, prompt.command_id) == (7, ["ok", "cancel"], dispense)
    assert (shop.points["activity"], shop.points["prompt"]) == ("attention", "Place the can")
    assert shop.command("reply", button="yes").code == "bad_button"
    assert shop.command("reply", button="ok", code=8).code == "other_prompt"
    reply = shop.start("reply", button="ok", code=7)
    assert shop.command("reply", button="ok").code == "busy"
    assert (shop.files["REPLY.DAT"], shop.files.pop("REPLY.SIG")) == (
        b"[Reply]\r\nButton=4\r\n",
        b"",
    )
    assert shop.end(reply).status == "done"
    assert (shop.points["activity"], "prompt" in shop.points) == ("running", False)
    shop.put("MSG", QUESTION)
    shop.poll()
    assert len(shop.events("prompt")) == 2


def test_progress_needs_nobody_and_is_closed_by_the_driver(shop):
    asked(shop)
    shop.put("MSG", b"[Msg]\nCode=2\nDlgType=3\nButtons=0\nMsg=Dosing A1")
    shop.poll()
    assert (shop.points["activity"], shop.points["prompt"]) == ("running", "Dosing A1")
    shop.put("MSG", b"[Msg]\nMsg=\nDlgttype=-1\nbuttons=0\nCode=0")
    shop.poll()
    assert ("prompt" in shop.points, len(shop.events("prompt"))) == (False, 2)


def test_a_question_of_an_idle_driver_outlasts_level_queries(shop):
    shop.put("MSG", QUESTION)
    assert shop.ready().points["activity"] == "attention"


def test_a_reply_is_never_left_for_the_next_question(shop):
    asked(shop)
    assert shop.do("reply", button="ok").error == ("failed", "not_taken")
    reply = shop.start("reply", button="ok")
    shop.put("MSG", QUESTION.replace(b"=7", b"=8"))
    assert shop.end(reply).error == ("unknown", "overtaken")
    assert ("REPLY.SIG" in shop.files, shop.points["prompt_code"]) == (False, 8)


def test_a_refused_message_is_an_alarm(shop):
    shop.put("MSG", QUESTION.ljust(2**20 + 1))
    shop.poll()
    assert (list(shop.host.alarms), shop.events("prompt")) == (["bad_msg"], [])


def test_an_abort_goes_out_at_once_even_without_a_store(shop):
    dispense = asked(shop)
    shop.host.store_failing = True
    abort = shop.start("abort")
    assert shop.files["ABORT.DAT"] == shop.files.pop("ABORT.SIG") == b""
    shop.host.store_failing = False
    shop.answer(result_file(code=5, dosed=(4000, 0)))
    assert (shop.end(abort).status, shop.end(dispense).error) == ("done", ("failed", "aborted"))
    (record,) = shop.events("dispense")
    assert (record.ending, record.volume, record.differs) == ("aborted", 4, True)


def test_an_abort_never_hits_the_next_command(shop):
    assert shop.command("abort").error == ("rejected", "not_running")
    dispense = asked(shop)
    assert shop.do("abort").error == ("unknown", "unconfirmed")
    assert "ABORT.SIG" in shop.files
    late = shop.start("abort")
    shop.answer(DOSED)
    assert (shop.end(late).code, shop.end(dispense).status) == ("not_taken", "done")
    assert "ABORT.SIG" not in shop.files


def test_an_abort_takes_back_what_has_not_begun(shop):
    dispense, abort = order(shop), shop.start("abort")
    assert "CMD.SIG" not in shop.files
    assert (shop.end(dispense).error, shop.end(abort).status) == (("failed", "aborted"), "done")
    assert shop.take() == QUERY
    waiting = order(shop)
    assert shop.command("abort").status == "done"
    shop.answer(result_file())
    assert (shop.end(waiting).error, "CMD.SIG" in shop.files) == (("rejected", "stopped"), False)


def test_a_formula_withdrawn_as_the_driver_turns_to_it_is_in_doubt_if_its_code_says_nothing():
    shop = simulated(habits={"one_failure_code"}, colorants=["A1"])
    shop.run(1)
    dispense = order(shop)
    shop.equipment.step(shop.link.shared, shop.clock.time)
    assert {"BUSY.FLG", "CMD.SIG"} <= shop.files.keys()
    shop.start("abort")
    assert shop.end(dispense).status == "failed"
    assert (shop.equipment.taken[-1], shop.equipment.machine.dosed) == ("", [])
    assert [(e.command_id, e.reason) for e in shop.events("in_doubt")] == [(dispense, "no_doses")]


def test_a_withdrawn_formula_is_in_doubt_if_its_abort_ends_a_screen_job_before_any_dose(shop):
    dispense = order(shop)
    shop.files["BUSY.FLG"] = b""
    shop.start("abort")
    del shop.files["ABORT.SIG"]
    shop.answer(result_file(code=5))
    assert shop.end(dispense).error == ("failed", "aborted")
    assert [(e.command_id, e.reason) for e in shop.events("in_doubt")] == [(dispense, "no_doses")]


def test_nothing_is_signalled_ahead_of_a_queued_abort(shop):
    shop.host.stop_waiting = True
    order(shop)
    assert "CMD.SIG" not in shop.files


def test_a_message_written_while_the_last_is_stored_is_not_lost(shop):
    shop.put("MSG", b"[Msg]\nCode=2\nButtons=0\nMsg=Moving the shelf")
    during_commits(shop, lambda: shop.files.update({"MSG.DAT": QUESTION}))
    shop.poll(3)
    assert [prompt.code for prompt in shop.events("prompt")] == [2, 7]
