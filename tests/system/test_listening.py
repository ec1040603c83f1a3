"""The tools of a listening line, as real processes beside simulated masters."""

import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from edge import payload
from edge.config import load
from edge.simulation import Rig, SimulationError, simulate_line
from protocols.gastro_io.simulated_master import Till
from protocols.gastro_io.simulator import Bar, SimulatedDevice
from tests.protocols.gastro_io.network import drink
from tests.system.namespace import in_a_namespace
from tests.system.peers import until
from tests.system.site import Site, plantbridge

EXAMPLE = Path(__file__).parents[2] / "config/listen.toml"
TAPS = '[devices.taps]\nprotocol = "gastro-io"\nline = "bar"\naddress = 4\n'


@contextmanager
def running(site, *arguments):
    command = [sys.executable, "-m", "plantbridge", *map(str, arguments)]
    with subprocess.Popen(command, env=site.environment, stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0


def decoded(*arguments):
    return [payload.decode(line) for line in plantbridge("decode", *arguments).stdout.splitlines()]


def test_the_example_runs_and_its_folder_can_be_recorded(site):
    shutil.copy(EXAMPLE, site.path)
    text = (
        site.path.read_text().replace(":1883", f":{site.broker.port}").replace('"beside"', '"test"')
    )
    site.path.write_text(text.replace(":5020", f":{site.modbus_port}"))
    with running(site, "simulate", site.path):
        scada = site.up()
        assert scada.wait_events("taps", "booking")[0]["overheard"]
        first = scada.wait_events("press-1", "cycle")[0]
        site.ask("trace", "press-1", "--save", saved := site.folder / "hall.trace")
    assert first["data"] in [record["data"] for record in decoded(saved)]


def test_scan_then_listen_then_record_through_a_restart_and_decode(site):
    line = 'serial = "from-device"\nmaster_serial = "from-till"\nlisten_only = true'
    site.configure(f"[lines.bar]\n{line}\n{TAPS}")
    device = SimulatedDevice()
    site.enter_context(Rig(load(site.path).lines[0], Bar({4: device}), Till([4])))
    ports = site.folder / "from-till", site.folder / "from-device"
    refused = plantbridge("scan", ports[0], "--yes")
    assert (refused.returncode, "another master is at work" in refused.stderr) == (1, True)
    (name,) = site.adopt(
        plantbridge("scan", "--listen", ports[0], "--master-serial", ports[1]).stdout
    )
    scada = site.up()
    scada.wait_state(name, activity="idle")
    assert {line.split()[1] for line in site.ask("trace", name).stdout.splitlines()} <= {
        "master",
        "device",
        "noise",
    }

    saved = site.folder / "bar.trace"
    with running(site, "trace", name, "-f", "--save", saved):
        device.pour(drink(17))
        until(lambda: saved.exists() and b"BE17".hex() in saved.read_text())
        # An answer that still waits for its poll from the other receiver falls into a gap's doubt.
        until(lambda: saved.read_text().partition(b"BE17".hex())[2].count('"master"') > 3)
        site.kill()
        site.restart(scada)
        until(lambda: "lost the bridge" in saved.read_text())
        scada.wait_state(name, activity="idle")
        device.pour(drink(18))
        scada.wait_events(name, "booking", 2)
    records = decoded(saved)
    assert [r["data"]["product"] for r in records if r["type"] == "booking"] == [17, 18]
    assert "the recorder had lost the bridge" in [r["data"].get("cause") for r in records]


def scan_on_loopback(folder):
    """Run inside a network namespace."""
    with Site(Path(folder)) as site:
        site.configure(
            f'[lines.bar]\nudp = "127.0.0.1"\ncapture = "lo"\nlisten_only = true\n{TAPS}'
        )
        with simulate_line(wanted := load(site.path).lines[0], 1):
            site.adopt(plantbridge("scan", "--listen", "127.0.0.1", "--capture", "lo").stdout)
        (line,) = load(site.path).lines
        assert (line.peer, line.options.capture) == (wanted.peer, "lo")
        assert line.devices[0].settings == wanted.devices[0].settings


def test_scan_on_a_mirror_port(tmp_path):
    in_a_namespace(scan_on_loopback, tmp_path)


def refuse_other_hosts(folder):
    """Run inside a network namespace."""
    site = Site(Path(folder))
    for line in (
        'udp = "192.0.2.5"\ncapture = "eth1"',
        'serial = "socket://192.0.2.5:4001"',
        'serial = "tap"\nmaster_serial = "socket://192.0.2.5:4001"',
    ):
        site.configure(f"[lines.bar]\n{line}\nlisten_only = true\n{TAPS}")
        with pytest.raises(SimulationError, match="loopback only"):
            simulate_line(load(site.path).lines[0], 1)


def test_a_simulated_master_reaches_nothing_outside_loopback(tmp_path):
    in_a_namespace(refuse_other_hosts, tmp_path)
