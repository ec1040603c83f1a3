"""From a formula to its record, through the real process and a real folder."""

from decimal import Decimal

import jsonschema
import pytest

from protocols.udcp.simulated_machine import Machine
from protocols.udcp.simulator import SimulatedDriver
from tests.protocols.udcp.shop import QUERY, result_file
from tests.system.peers import until

EQUIPMENT = """
[lines.tinting]
folder = "share"
[devices.tinter]
protocol = "udcp"
line = "tinting"
modbus_unit = 1
commands = ["*"]
"""


def open_shop(site, quirky=False, settings=""):
    site.configure(EQUIPMENT + settings)
    driver = SimulatedDriver(Machine(quirky=quirky), stroke_time=0)
    site.rig(driver)
    scada = site.up()
    scada.wait_state("tinter", activity="idle", canister_3_name="RED")
    return driver, scada


@pytest.mark.parametrize("quirky", [False, True], ids=["specified", "quirky"])
def test_a_kill_at_each_step_leaves_one_dispense_and_one_record(site, quirky):
    driver, scada = open_shop(site, quirky, "take_timeout = 25\nlevel_interval = 3600")
    share = site.folder / "share"
    stages = ["signalled", "taken", "asked", "replied", "dosing", "answered", "recorded"]
    for n, stage in enumerate(stages, 1):
        args = {"colorants": {"RED": n}, "can": "1 L" if stage in ("asked", "replied") else None}
        driver.frozen = stage == "signalled"
        driver.freeze_at = {"replied": "asked", "answered": "dosing"}.get(stage, stage)
        scada.post("tinter", "dispense", args, id=stage)
        if stage == "recorded":
            scada.wait_events("tinter", "dispense", n)
        elif stage == "signalled":
            until((share / "cmd.sig").exists)
        else:
            until(lambda: driver.frozen)
        if stage == "replied":
            scada.wait_state("tinter", activity="attention")
            scada.post("tinter", "reply", {"button": "ok"})
            until((share / "reply.sig").exists)

        site.kill()
        if stage in ("replied", "answered"):  # the driver finishes while the bridge is dead
            driver.frozen = False
            until((share / "result.sig").exists)
        site.restart(scada)
        scada.post("tinter", "dispense", args, id=stage)
        driver.frozen = False
        if stage == "asked":
            scada.wait_state("tinter", activity="attention")
            assert scada.command("tinter", "reply", {"button": "ok"})["status"] == "done"

        assert scada.wait_result("tinter", stage)["status"] == "done"
        scada.wait_state("tinter", activity="idle", canister_3_level=2000 - sum(range(n + 1)))
        assert driver.machine.dosed == [{3: 1000 * k} for k in range(1, n + 1)]

    records = [event["data"] for event in scada.wait_events("tinter", "dispense", len(stages))]
    assert [(r["command_id"], r["materials"]) for r in records] == [
        (stage, [{"name": "RED", "quantity": n, "unit": "mL", "target": n}])
        for n, stage in enumerate(stages, 1)
    ]
    assert len(scada.events("tinter")) == len(stages) + 2  # and the two prompts
    schemas = scada.last("tinter/meta")["events"]
    for event in scada.events("tinter"):
        jsonschema.validate(event["data"], schemas[event["type"]])
    names = "dispense.volume", "dispense.differs", "canister_3_level"
    assert site.registers("tinter", *names) == [7, 0, 1972]


def test_an_abort_and_a_clean_stop_with_files_written_by_hand(site):
    site.configure(EQUIPMENT)
    (share := site.folder / "share").mkdir()
    scada = site.up()

    def take(stem):
        until((share / f"{stem}.sig").exists)
        data = (share / f"{stem}.dat").read_bytes()
        (share / f"{stem}.sig").unlink()
        return data

    def answer(data):
        (share / "RESULT.DAT").write_bytes(data)
        (share / "Result.Sig").write_text("1")

    assert take("cmd") == QUERY
    dispense = scada.post("tinter", "dispense", {"colorants": {"A1": 12.5, "A2": 0.1}})
    until(lambda: scada.results("tinter", dispense))
    answer(result_file())
    assert b"\r\n@CNT A1 12.5 A2 0.1\r\n" in take("cmd")
    abort = scada.post("tinter", "abort")
    assert take("abort") == b""
    answer(result_file(code=5, dosed=(4321, 0), levels=(1999, 5565)))
    assert scada.wait_result("tinter", dispense)["error"]["code"] == "aborted"
    assert scada.wait_result("tinter", abort)["status"] == "done"
    record = scada.wait_events("tinter", "dispense")[0]["data"]
    assert (record["volume"], record["differs"]) == (Decimal("4.321"), True)
    assert scada.wait_events("tinter", "alarm")[0]["data"]["code"] == "low_level_1"

    untaken = scada.post("tinter", "dispense", {"colorants": {"A1": 1}})
    until((share / "cmd.sig").exists)
    assert site.stop() == 0
    assert not (share / "cmd.sig").exists()
    site.restart(scada)
    assert scada.wait_result("tinter", untaken)["status"] == "failed"


def test_the_password_is_in_no_message_log_or_file(site):
    driver, scada = open_shop(site)
    wrong = scada.command("tinter", "service_window", {"password": ["sesame"]})
    assert wrong["status"] == "rejected"
    window = scada.post("tinter", "service_window", {"password": "sesame"})
    until(lambda: driver.window_open)
    driver.window_open = False
    assert scada.wait_result("tinter", window)["status"] == "done"
    files = [path for folder in ("state", "share") for path in (site.folder / folder).iterdir()]
    assert scada.command("tinter", "version")["data"]["version"] == Decimal("1.02")
    assert not [path for path in files if path.is_file() and b"sesame" in path.read_bytes()]
    log = scada.command("tinter", "machine_info")["data"]["error_log"]
    assert "@EXT SHOWSERVICEWINDOW ***" in log
    assert "sesame" not in repr(scada.heard) + site.log
