"""Fifty real bridges with a backlog each, through a default Mosquitto, into one PostgreSQL.

The baseline is a bare paho client that acknowledges at once, inserts in batches, and misses what
the broker drops. `FLEET_SCALE=0.1` takes a tenth of the bridges.
"""

import os
import signal
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing, contextmanager
from decimal import Decimal

from edge import payload
from edge.store import DeviceState, Store
from protocols.declaration import Material
from tests.bench.process import peak_megabytes
from tests.system.databases import Cluster, Collector
from tests.system.default_broker import DefaultBroker
from tests.system.peers import running, until

BRIDGES = max(round(50 * float(os.environ.get("FLEET_SCALE", 1))), 1)
BACKLOG = 2000
TOTAL = BRIDGES * BACKLOG
PATIENCE = 600
CONFIG = """
[bridge]
name = "{name}"
state_dir = "state"
[mqtt]
url = "mqtt://127.0.0.1:{port}"
catch_up_rate = {rate}
[lines.forecourt]
serial = "bus"
[devices.pump]
protocol = "pignone"
line = "forecourt"
address = 1
"""
BARE = """
import json, queue, socket, sys, psycopg
from paho.mqtt import client as paho
db, inbox = psycopg.connect(sys.argv[2]), queue.SimpleQueue()
client = paho.Client(paho.CallbackAPIVersion.VERSION2, "bare", clean_session=False)
client.on_message = lambda _client, _data, message: inbox.put(message.payload.decode())
client.on_subscribe = lambda *_: inbox.put(None)
client.connect("127.0.0.1", int(sys.argv[1]))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.subscribe("plantbridge/+/+/event/sale", 1)
client.loop_start()
inbox.get()
db.execute("CREATE TABLE records (id text PRIMARY KEY, data jsonb, collected timestamptz)")
while True:
    db.commit()
    texts = [inbox.get() for _ in range(inbox.qsize() or 1)]
    sql = "INSERT INTO records VALUES (%s, %s, now()) ON CONFLICT DO NOTHING"
    db.cursor().executemany(sql, [(json.loads(text)["id"], text) for text in texts])
"""


def _fill(folder):
    """Returns the volume of each sale, by id."""
    volumes = {str(uuid.uuid4()): Decimal(100 + n).scaleb(-2) for n in range(BACKLOG)}
    letters = []
    for seq, (event_id, volume) in enumerate(volumes.items(), 1):
        data = {"nozzle": 1, "volume": volume, "materials": [Material("Diesel", volume, "L")]}
        event = {"id": event_id, "seq": seq, "device": "pump", "type": "sale", "data": data}
        letters.append(("event/sale", payload.encode(event | {"time": "2030-01-31T14:30:00.000Z"})))
    with closing(Store(folder / "state", 1 << 30)) as store, store.transaction() as tx:
        store.outbox.add_records(tx, "pump", letters)
        store.states.save(tx, "pump", DeviceState(protocol="pignone", seq=seq, last_event=event_id))
    return volumes


@contextmanager
def _fleet(folder, rate):
    """The bridges have started, and are frozen until the broker has its subscriber."""
    folder.mkdir()
    broker, made, bridges = DefaultBroker(folder), {}, []
    with ExitStack() as stack:
        for number in range(BRIDGES):
            (box := folder / f"box-{number}").mkdir()
            made |= _fill(box)
            (box / "site.toml").write_text(
                CONFIG.format(name=box.name, port=broker.port, rate=rate)
            )
            command = [sys.executable, "-m", "plantbridge", "run", box / "site.toml"]
            environment = os.environ | {"RUNTIME_DIRECTORY": str(box / "run")}
            with (log := box / "log").open("wb") as file:
                bridge = stack.enter_context(
                    subprocess.Popen(command, stderr=file, env=environment)
                )
            stack.callback(bridge.kill)
            until(lambda log=log: "refused" in log.read_text(), "a bridge")
            bridge.send_signal(signal.SIGSTOP)
            bridges.append(bridge)
        stack.enter_context(broker)
        os.sync()
        yield broker.port, made, lambda: [each.send_signal(signal.SIGCONT) for each in bridges]


def _await_rest(database, sales, quiet):
    """Until all have come, or none has for so many seconds. Returns how many, and their rate."""
    count, deadline = 0, time.monotonic() + PATIENCE
    while count < TOTAL and time.monotonic() < deadline:
        time.sleep(1)
        if count < (count := database.count(sales)):
            deadline = time.monotonic() + quiet
    seconds = "extract(epoch FROM max(collected) - min(collected))"
    return count, count / float(database.query(f"SELECT {seconds} FROM {sales}")[0][0])


def _bare(folder, database, rate):
    with (
        _fleet(folder, rate) as (port, _, thaw),
        running(sys.executable, "-c", BARE, port, database.target),
    ):
        until(lambda: database.count("pg_tables WHERE tablename = 'records'"), "the bare client")
        thaw()
        return _await_rest(database, "records", 5)


def _ours(folder, database, rate):
    with (
        _fleet(folder, rate) as (port, made, thaw),
        Collector(folder / "collector.log", port, database.target) as collector,
    ):
        collector.start()
        thaw()
        count, speed = _await_rest(database, "records WHERE type = 'sale'", 60)
        peak = peak_megabytes(collector.process.pid)
    rows = database.query("SELECT record_id, quantity FROM materials")
    exact = sorted(rows) == sorted(made.items()) and count == TOTAL
    return count, speed, exact, collector.log.count("asking for"), peak


def measure(site):
    # The server's user must reach its folder, and /tmp may lie in memory.
    with Cluster("/var/tmp") as cluster:
        for rate, pace in (100, "at the default pace"), (0, "unpaced"):
            bare_count, bare = _bare(site.folder / f"bare-{rate}", cluster.database(), rate)
            count, ours, exact, replays, peak = _ours(
                site.folder / f"ours-{rate}", cluster.database(), rate
            )
            yield (
                f"{BRIDGES} bridges {pace}: each of {TOTAL:,} records once, with its quantity",
                f"{count:,} after {replays} replays (the bare client got {bare_count:,})",
                exact,
            )
            figure = f"{ours:.0f} in {peak:.0f} MB (the bare client: {bare:.0f})"
            yield "records a second", figure, None
