"""On TCP a delivery leaves the plant as it is sent, so a start must not ask on a full disk."""

from tests.protocols.ulink.yard import Works


def test_restarts_on_a_full_disk_leave_the_deliveries_in_the_plant():
    works = Works("tcp")
    works.run(5)
    works.host.store_failing = True
    for quantity in (1, 2, 3):
        works.plant.deliver("SAND", quantity)
        works.link.close()
        works.restart()
        works.run(5)
    works.host.store_failing = False
    works.run(5)
    assert [delivery.quantity for delivery in works.events("delivery")] == [1, 2, 3]
