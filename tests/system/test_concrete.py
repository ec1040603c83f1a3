"""From mix design to batch record, through the real process, on TCP and on serial."""

from decimal import Decimal

import jsonschema
import pytest

from protocols.ulink.simulated_plant import SimulatedPlant
from protocols.ulink.simulator import Yard
from protocols.ulink.wire import Call
from tests.protocols.ulink.yard import MIX, lose_reply
from tests.system.peers import free_port, until
from tests.system.site import plantbridge

TICKET = {"ticket": 1001, "truck": 12, "load_size": 7.5, "mix": "C30", "slump": 4, "order": 77}


def plants(link, codes=("1",), device=""):
    line = f'tcp = "127.0.0.1:{free_port()}"' if link == "tcp" else 'serial = "bus"'
    return f"[lines.yard]\n{line}\n" + "".join(
        f'[devices.plant-{code}]\nprotocol = "ulink"\nline = "yard"\nplant = "{code}"\n'
        f'modbus_unit = {unit}\ncommands = ["*"]\n{device}\n'
        for unit, code in enumerate(codes, 1)
    )


def open_yard(site, link, codes=("1",), device=""):
    site.configure(plants(link, codes, device))
    yard = Yard({code: SimulatedPlant() for code in codes})
    return yard, site.rig(yard), site.up()


@pytest.mark.parametrize(("link", "codes"), [("tcp", ("1",)), ("serial", ("1", "B2"))])
def test_from_mix_to_batch_with_lost_replies(site, link, codes):
    device = 'reply_timeout = 1\npoll_interval = 0.2\nmaterials = ["SAND"]'
    yard, _, scada = open_yard(site, link, codes, device)
    plant = yard.plants["1"]
    for code in codes:
        scada.wait_state(f"plant-{code}", activity="idle", on_hand_1=900000)

    lose_reply(yard, "M002")
    assert scada.command("plant-1", "send_mix", MIX)["status"] == "done"
    lose_reply(yard, "T002")
    sent = scada.command("plant-1", "send_ticket", TICKET | {"mix": "M40"})
    assert (sent["status"], sent["data"]["confirmed_by"]) == ("done", "queue")
    plant.batch(error=40)
    plant.deliver("SAND", 44000)

    (batch,) = (event["data"] for event in scada.wait_events("plant-1", "batch"))
    assert (batch["ticket"], batch["truck"], batch["mix"]) == ("1001", "0012", "M40")
    assert str(batch["load_size"]) == "7.50"
    assert batch["materials"][0] == {
        "name": "SAND",
        "quantity": 9360,
        "unit": "lb",
        "target": 9000,
        "moisture": Decimal("2.5"),
        "slot": "aggregate",
        "out_of_tolerance": True,
    }
    (delivery,) = scada.wait_events("plant-1", "delivery")
    assert delivery["data"]["materials"] == [{"name": "SAND", "quantity": 44000, "unit": "lb"}]
    meta = scada.last("plant-1/meta")
    jsonschema.validate(batch, meta["events"]["batch"])
    jsonschema.validate(TICKET, meta["commands"]["send_ticket"])
    names = "batch.load_size", "batch.out_of_tolerance", "delivery.quantity"
    assert site.registers("plant-1", *names) == [Decimal("7.5"), 1, 44000]

    again = scada.command("plant-1", "send_ticket", TICKET)
    assert (again["status"], again["error"]["code"]) == ("rejected", "already_batched")
    assert [number for each in yard.plants.values() for number in each.queued] == ["1001"]
    assert ("unverified" in site.log) == (link == "serial")


def test_a_waiting_ticket_is_not_sent_after_a_kill_and_a_hang_up_is_survived(site):
    yard, rig, scada = open_yard(site, "tcp")
    plant = yard.plants["1"]
    bad = scada.command("plant-1", "send_ticket", TICKET | {"customer_name": "Works\r00499.00"})
    assert (bad["status"], "customer_name" in bad["error"]["message"]) == ("rejected", True)

    plant.refusals.append("D")
    waiting = scada.post("plant-1", "send_ticket", TICKET)
    scada.wait_state("plant-1", activity="attention", commands_waiting=1)
    assert until(lambda: scada.results("plant-1", waiting))[0]["status"] == "accepted"
    site.kill()
    site.restart(scada)
    result = scada.wait_result("plant-1", waiting)
    assert (result["status"], result["error"]["code"]) == ("failed", "restart")

    def hang_up_after_each_visit(frame, deliver):
        if frame == Call("1", wake=False):
            rig.end.hang_up()
        return deliver()

    yard.fault = hang_up_after_each_visit
    for number in (1002, 1003):
        sent = scada.command("plant-1", "send_ticket", TICKET | {"ticket": number})
        assert sent["status"] == "done"
    assert list(plant.queued) == ["1002", "1003"]


def test_check_marks_serial_as_unverified_and_refuses_a_shared_connection(site):
    site.configure(plants("serial", ("1", "2")))
    checked = plantbridge("check", site.path)
    assert (checked.returncode, "unverified" in checked.stderr) == (0, True)
    site.configure(plants("tcp", ("1", "2")))
    checked = plantbridge("check", site.path)
    assert (checked.returncode, "one device to a tcp line" in checked.stderr) == (2, True)
