"""A result that was given while the disk failed still holds after a kill."""

from edge.store import memory


def test_a_command_rejected_for_the_disk_does_not_run_when_it_comes_again(plant):
    plant.disk_fails()
    plant.submit("x")
    assert plant.notices() == [("x", "rejected", "store_failed")]
    plant.restart()
    plant.submit("x")
    plant.bridge.supervise()
    plant.run()
    assert plant.a.driver.ran == []
    assert plant.outcomes() == [("x", "rejected", "store_failed")]


def test_a_command_that_was_done_does_not_turn_unknown(plant):
    plant.a.driver.during_command = plant.disk_fails
    plant.submit(7)
    plant.run()
    assert plant.notices() == [(7, "done", None)]
    plant.restart()
    plant.bridge.supervise()
    assert plant.outcomes() == [(7, "done", None)]


def test_a_torn_entry_costs_no_other_and_saved_ones_are_forgotten(plant, tmp_path):
    plant.disk_fails()
    plant.submit("before")
    (kept,) = memory.runtime_folder().glob(f"{memory.name_for(tmp_path)}.results")
    kept.write_bytes(kept.read_bytes() + kept.read_bytes()[:20])
    plant.submit("after")
    plant.restart()
    plant.bridge.supervise()
    assert [outcome[0] for outcome in plant.outcomes()] == ["before", "after"]
    assert not kept.exists()
