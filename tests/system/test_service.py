"""The bridge as a service: the notify protocol, and reloading."""

import signal
import socket
from decimal import Decimal

from protocols.pignone.simulated_head import SimulatedHead
from protocols.pignone.simulator import Forecourt
from tests.system.forecourt import one_pump, pumps
from tests.system.peers import PATIENCE, free_port, listening, mbpoll, until

SHED = pumps().replace("forecourt", "shed").replace('"bus"', '"bus2"').replace("pump-1", "truck")
SHED = SHED.replace("modbus_unit = 1", "modbus_unit = 9")


def reload(site, words="reloaded"):
    before = site.log.count(words)
    site.process.send_signal(signal.SIGHUP)
    until(lambda: site.log.count(words) > before, words)


def test_systemd_hears_ready_watchdog_reloading_and_stopping_with_broker_and_port_away(site):
    name = f"plantbridge-test-{free_port()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(PATIENCE)
        site.environment |= {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
        site.configure(pumps())
        site.start()
        heard = iter(lambda: systemd.recv(999).decode(), None)
        news = (state for state in heard if state != "WATCHDOG=1")
        assert [next(heard) for _ in range(4)] == ["READY=1"] + ["WATCHDOG=1"] * 3
        site.process.send_signal(signal.SIGHUP)
        assert next(news).startswith("RELOADING=1\nMONOTONIC_USEC=")
        assert next(news) == "READY=1"
        site.process.terminate()
        assert next(news) == "STOPPING=1"
    assert site.process.wait(PATIENCE) == 0


def test_a_reload_adds_and_removes_lines_and_leaves_the_others_alone(site):
    head = one_pump(site)
    scada = site.up()
    scada.wait_state("pump-1")
    assert scada.command("pump-1", "authorize", id="waits")["data"] == {"enabled": False}

    site.configure(pumps() + SHED)
    site.rig(Forecourt({1: SimulatedHead()}), line=1)
    reload(site, "lines started anew: shed\n")
    assert scada.command("truck", "stop")["status"] == "done"
    scada.wait_state("truck", state="blocked")
    assert scada.last("truck/meta")["modbus_unit"] == 9
    until(lambda: mbpoll(site.modbus_port, 9, 0) == [1])

    site.configure(pumps())
    reload(site, "lines started anew: none\n")
    until(lambda: scada.all("truck/state")[-1] is None)
    assert scada.command("truck", "unblock")["error"]["code"] == "unknown_device"

    head.lift()  # an authorization does not outlive a restart of its line
    scada.wait_state("pump-1", state="fuelling")
    qualities = [state["quality"] for state in scada.all("pump-1/state")]
    assert set(qualities[qualities.index("good") :]) == {"good"}
    assert all(status["online"] for status in scada.all("status"))


def test_a_delivery_goes_on_through_a_reload_of_its_own_line_and_of_the_topics(site):
    head = one_pump(site)
    scada = site.up()
    head.lift()
    scada.wait_state("pump-1", state="calling")
    scada.command("pump-1", "authorize", id="till-1")
    head.flow(100)

    port = free_port()
    web = f'[web]\nlisten = "127.0.0.1:{port}"'
    site.configure(pumps(device='products = ["E10"]'), mqtt='client_id = "other"', modbus=web)
    reload(site)
    until(lambda: listening(port))
    assert head.pumping
    head.flow(345)
    head.hang_up()
    (sale,) = scada.wait_events("pump-1", "sale")
    assert sale["data"]["command_id"] == "till-1"
    assert sale["data"]["materials"] == [{"name": "E10", "quantity": Decimal("4.45"), "unit": "L"}]
    site.configure(pumps(device='products = ["E10"]'))
    reload(site)
    assert not listening(port)


def test_a_bad_file_changes_nothing_and_is_reported(site):
    one_pump(site)
    scada = site.up()
    scada.wait_state("pump-1")
    good = site.path.read_text()
    with socket.create_server(("127.0.0.1", taken := free_port())):
        for text, words in (
            (good.replace("address", "adress"), 'did you mean "address"?'),
            (good.replace('"state"', '"elsewhere"'), "needs a restart"),
            (good.replace(f":{site.modbus_port}", f":{taken}") + SHED, "Address already in use"),
        ):
            site.path.write_text(text)
            reload(site, words)
            status = scada.wait_status(lambda status, words=words: words in str(status["alarms"]))
            assert status["alarms"][0]["code"] == "config_rejected"
            until(lambda: mbpoll(site.modbus_port, 1, 0) == [1])
    assert scada.command("truck", "stop")["error"]["code"] == "unknown_device"
    site.path.write_text(good)
    reload(site, "lines started anew: none")
    scada.wait_status(lambda status: not status["alarms"])
