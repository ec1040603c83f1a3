"""From the tap to the till, through the real process."""

import shutil
from decimal import Decimal

import pytest

from protocols.gastro_io.simulator import Bar, SimulatedDevice
from tests.protocols.gastro_io.network import drink, figures
from tests.system.bar import evening, taps
from tests.system.peers import free_port, until

MENU = 'channels = { 3 = 101 }\nproducts = { 101 = { name = "Lager", size = 0.3, unit = "L" } }'


@pytest.mark.parametrize("link", ["udp", "fixed port", "serial"])
def test_two_devices_on_a_line_book_and_take_commands(site, link):
    udp = f'udp = "127.0.0.1:{free_port()}"'
    lines = {"udp": udp, "fixed port": f"{udp}\nlocal_port = {free_port()}"}
    site.configure(taps(lines.get(link, 'serial = "bus"'), 2, f"reply_timeout = 1\n{MENU}"))
    one, two = SimulatedDevice(), SimulatedDevice()
    site.rig(Bar({1: one, 2: two}))
    scada = site.up()
    scada.wait_state("taps-1", activity="idle", bookings=0)

    one.say(b"K#07;T#041;CE003:3")
    two.say(b"B>1:2:17.50")
    assert scada.wait_events("taps-1", "booking")[0]["data"] == {
        "waiter": 7,
        "table": 41,
        "product": 101,
        "channel": 3,
        "quantity": 3,
        "price": None,
        "kind": "dosing",
        "materials": [{"name": "Lager", "quantity": Decimal("0.9"), "unit": "L"}],
    }
    scada.wait_state("taps-2", bookings=1, last_price=Decimal("17.50"))
    names = "bookings", "booking.seq", "booking.quantity", "booking.price"
    assert site.registers("taps-2", *names) == [1, 1, 2, Decimal("17.5")]

    for _ in range(2):
        scada.post("taps-2", "credit", {"product": 32, "quantity": 2, "table": 5}, id="till-1")
    assert scada.wait_result("taps-2", "till-1")["status"] == "done"
    assert scada.command("taps-2", "read_config")["data"] == {"data": "SIMULATED"}
    assert (figures(two.granted), figures(one.granted)) == ([(None, 5, 32, 2)], [])


def test_a_reboot_raises_doubt_only_after_a_power_cut(site):
    site.configure(taps(f'udp = "127.0.0.1:{free_port()}"'))
    site.rig(Bar({1: (device := SimulatedDevice())}))
    scada = site.up()
    for count, end in enumerate((site.stop, site.kill), 1):
        device.pour(drink())
        scada.wait_state("taps-1", bookings=count, doubts=0)
        end()
        shutil.rmtree(site.folder / "run")
        site.restart(scada)
    scada.wait_state("taps-1", bookings=2, doubts=1)
    until(lambda: scada.events("taps-1", "in_doubt"))
    assert [e["type"] for e in scada.events("taps-1")] == ["booking", "booking", "in_doubt"]


def test_every_pour_arrives_once_through_bad_weather_kills_and_a_broker_outage(site):
    result = evening(site, bookings=240, kills=3, seed=1, max_delay=0.15)
    assert result.booked == result.poured
    assert result.seqs == list(range(1, 241))
    assert result.faults
