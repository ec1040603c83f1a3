"""Ports that are missing, unplugged, echoing or far away."""

from msgspec.structs import replace

from edge.config import load
from edge.config.tables import LineTable
from edge.simulation import Rig
from protocols.pignone.simulated_head import SimulatedHead
from protocols.pignone.simulator import Forecourt
from tests.system.forecourt import one_pump, pumps
from tests.system.peers import free_port, listening, mbpoll, program, running, until


def diagnosis(scada, device="pump-1"):
    return until(lambda: (scada.last(f"{device}/state") or {}).get("diagnosis"), "a diagnosis")


def test_a_port_may_be_missing_at_start_and_be_unplugged_later(site):
    site.configure(pumps())
    line, forecourt = load(site.path).lines[0], Forecourt({1: SimulatedHead()})
    scada = site.up()
    assert "is missing" in diagnosis(scada)
    state = scada.last("pump-1/state")
    assert (state["quality"], state["time"], state["points"]) == ("unknown", None, {})

    with Rig(line, forecourt):
        good = scada.wait_state("pump-1", state="idle")
    stale = scada.wait_state("pump-1", "stale")
    assert stale["points"] == good["points"]

    # A new connection makes the bridge publish again, and the time must still be the old one.
    site.broker.stop()
    site.broker.start()
    scada = site.scada()
    assert scada.wait_state("pump-1", "stale")["time"] == stale["time"]
    assert mbpoll(site.modbus_port, 1, 0) == [2]
    assert "Target device failed to respond" in mbpoll(site.modbus_port, 1, 16)

    with Rig(line, forecourt):
        assert scada.wait_state("pump-1", state="idle")["time"] > stale["time"]


def test_a_dead_device_leaves_its_neighbour_working(site):
    site.configure(pumps(2))
    head = SimulatedHead()
    site.rig(Forecourt({2: head}))
    scada = site.up()
    assert "no answer" in diagnosis(scada)
    head.lift()
    scada.wait_state("pump-2", state="calling")
    assert scada.command("pump-1", "authorize")["error"]["code"] == "offline"
    assert scada.command("pump-2", "authorize")["status"] == "done"


def test_an_echo_without_the_setting_is_named_and_confirms_nothing(site):
    site.configure(pumps())
    echoing = replace(load(site.path).lines[0], options=LineTable(local_echo=True))
    with Rig(echoing, Forecourt({})):
        scada = site.up()
        assert "local_echo" in diagnosis(scada)
        assert scada.command("pump-1", "stop")["status"] == "unknown"


def test_a_line_through_ser2net_by_rfc2217(site):
    site.configure(pumps())
    head, port = SimulatedHead(), free_port()
    site.rig(Forecourt({1: head}))
    site.configure(
        pumps(line=f'serial = "rfc2217://127.0.0.1:{port}?ign_set_control"\nparity = "none"')
    )
    settings = site.folder / "ser2net.yaml"
    settings.write_text(
        f"connection: &bus\n  accepter: telnet(rfc2217),tcp,127.0.0.1,{port}\n"
        f"  connector: serialdev,{site.folder}/bus,2400n81,local\n"
        "  options:\n    kickolduser: true\n"
    )
    with running(program("ser2net"), "-n", "-u", "-c", settings):
        until(lambda: listening(port))
        scada = site.up()
        scada.wait_state("pump-1", state="idle")  # its replies hold FF, which telnet escapes
        assert scada.command("pump-1", "stop")["status"] == "done"
        assert head.blocked
    assert scada.wait_state("pump-1", "stale")["diagnosis"].startswith("rfc2217://")


def test_a_socat_pseudo_terminal_is_reopened_by_a_restart(site):
    port = free_port()
    site.configure(pumps(line=f'serial = "socket://127.0.0.1:{port}"'))
    site.rig(Forecourt({1: SimulatedHead()}))
    site.configure(pumps())
    pty = f"pty,raw,echo=0,link={site.folder}/bus"
    with running(program("socat"), pty, f"tcp:127.0.0.1:{port},nodelay"):
        scada = site.up()
        scada.wait_state("pump-1")
        assert site.stop() == 0
        site.restart(scada)
        assert scada.wait_state("pump-1")["points"]["state"] == "idle"


def test_damaged_replies_point_to_speed_and_parity_in_state_log_and_status(site):
    one_pump(site)
    site.forecourt.fault = lambda _, deliver: deliver()[:-1] + b"\x55"
    said = diagnosis(site.up())
    assert "check speed, parity and wiring" in said
    assert said in site.log
    assert said in site.ask("status").stdout


def test_a_device_server_that_refuses_is_named(site):
    site.configure(pumps(line=f'serial = "socket://127.0.0.1:{free_port()}"'))
    assert "Connection refused" in diagnosis(site.up())
