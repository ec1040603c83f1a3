"""What the bridge is measured against. Each turns a UDP datagram into an MQTT message.

Node-RED and ThingsBoard gateway call outside by default, so they start only where there is none.
"""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from paho.mqtt import client as paho

from tests.system.peers import free_port

INSTALLED = Path("build/rivals").absolute()
BARE = """
import socket, sqlite3, sys
from paho.mqtt import client as paho
port, broker, store = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
db = sqlite3.connect(store)
db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE r (data)")
client = paho.Client(paho.CallbackAPIVersion.VERSION2)
client.connect("127.0.0.1", broker)
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.loop_start()
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.bind(("127.0.0.1", port))
while data := udp.recv(4096):
    with db:
        db.execute("INSERT INTO r VALUES (?)", [data])
    client.publish("bare", data, qos=1)
"""


class NotMeasured(Exception):
    pass


class Rival(NamedTuple):
    pid: int
    port: int
    topic: str


def only_loopback():
    return [name for _, name in socket.if_nameindex()] == ["lo"]


def bare_script(site):
    port = free_port()
    command = sys.executable, "-c", BARE, port, site.broker.port, site.folder / "bare.sqlite"
    return Rival(_start(site, "bare", command), port, "bare")


def node_red(site):
    """It publishes as the bridge does a state: at QoS 0, retained."""
    (home := site.folder / "node-red").mkdir()
    port = free_port()
    broker = {"broker": "127.0.0.1", "port": site.broker.port, "cleansession": True}
    udp = {"port": port, "ipv": "udp4", "multicast": "false", "datatype": "buffer"}
    out = {"topic": "node-red", "qos": "0", "retain": "true", "broker": "broker"}
    flow = [
        {"id": "tab", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", **broker},
        {"id": "in", "z": "tab", "type": "udp in", **udp, "wires": [["out"]]},
        {"id": "out", "z": "tab", "type": "mqtt out", **out},
    ]
    (home / "flows.json").write_text(json.dumps(flow))
    script = _installed("node_modules/node-red/red.js")
    command = "node", script, "--userDir", home, "--port", free_port(), "flows.json"
    return Rival(_start(site, "node-red", command), port, "node-red")


def thingsboard(site):
    """With its socket connector and SQLite storage, and otherwise its defaults."""
    python, port = _installed("bin/python"), free_port()
    (home := site.folder / "thingsboard").mkdir()
    shipped = next(INSTALLED.glob("lib/*/site-packages/thingsboard_gateway/config"))
    config = json.loads((shipped / "tb_gateway.json").read_text())
    config["thingsboard"] |= {"host": "127.0.0.1", "port": site.broker.port}
    config["thingsboard"] |= {"remoteConfiguration": False}
    config["storage"] |= {"type": "sqlite"}
    config["connectors"] = [{"name": "udp", "type": "socket", "configuration": "udp.json"}]
    device = {"addressFilter": "*:*", "deviceName": "device", "encoding": "utf-8"}
    device["telemetry"] = [{"key": "data", "byteFrom": 0, "byteTo": -1}]
    connector = {"socket": {"address": "127.0.0.1", "type": "UDP", "port": port}}
    (home / "tb_gateway.json").write_text(json.dumps(config))
    (home / "udp.json").write_text(json.dumps(connector | {"devices": [device]}))
    _grant_session_limits(site)
    command = python, "-m", "thingsboard_gateway.tb_gateway"
    pid = _start(site, "thingsboard", command, home, TB_GW_CONFIG_DIR=str(home))
    return Rival(pid, port, "v1/gateway/telemetry")


def _grant_session_limits(site):
    """The gateway publishes nothing until its server has answered this."""

    def answer(client, _data, request):
        limits = {"rateLimits": {}, "gatewayRateLimits": {}, "maxInflightMessages": 100}
        client.publish(request.topic.replace("request", "response"), json.dumps(limits))

    server = paho.Client(paho.CallbackAPIVersion.VERSION2)
    server.on_message = answer
    server.connect("127.0.0.1", site.broker.open_port)
    server.subscribe("v1/devices/me/rpc/request/+")
    server.loop_start()
    site.callback(server.loop_stop)


def _installed(name):
    if not only_loopback():
        raise NotMeasured("this needs a network namespace, and `unshare` cannot make one here")
    if not (INSTALLED / name).exists():
        raise NotMeasured(f"{INSTALLED / name} is missing; `make rivals` installs it")
    return INSTALLED / name


def _start(site, name, command, folder=None, **environment):
    log = site.enter_context((site.folder / f"{name}.log").open("wb"))
    process = subprocess.Popen(
        list(map(str, command)), stdout=log, stderr=log, cwd=folder, env=os.environ | environment
    )
    site.enter_context(process)
    site.callback(process.kill)
    return process.pid
