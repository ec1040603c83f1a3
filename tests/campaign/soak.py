"""`python -m tests.campaign.soak`: one life of the bridge at a high rate, which must not grow.

The campaign's devices are worked in haste, while Modbus and the page are asked without pause
and the broker is killed now and then. Status 1 means that something grew or a promise was broken.
"""

import http.client
import os
import re
import shutil
import socket
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import median

import click

from edge.store.journal import REMEMBERED
from tests.bench import process
from tests.campaign import trades
from tests.campaign.campaign import Campaign
from tests.campaign.report import Report
from tests.edge.modbus.master import transact
from tests.system.peers import free_port, listening, until

UNIT = Path(__file__).parents[2] / "systemd" / "plantbridge.service"
HASTE = 20
QUICK_TAPS = "always_hold = false\npoll_interval = 0.05\nmax_delay = 0.1"
#: Full within the first sixth, so that pruning is what keeps the store flat.
SMALL_HISTORY = "history_mb = 2"
#: The site makes more than the default of 100 a second, and each new connection learns that anew.
PACE = "catch_up_rate = 400"
SAMPLES = 60
#: Before the first sample, in samples. The page's chart of answer times grows by design for its ten
#: minutes, and by the second sixth it must be full.
LEAD_IN = 10
RESTART_EVERY = 6  # samples
WARM_UP = 20
#: By how much the last sixth of the samples may exceed the second. Sockets come and go.
FLAT = {"memory, MB": 0.5, "threads": 0, "descriptors": 1, "store, MB": 0.5}


def fill_journal(store):
    """With copies of its own rows. It grows by design until it has all the ids that it keeps.

    Like the plant system's, their ids sort by age and have seven characters. So a row that is
    pruned frees as much of the index as a new one takes.
    """
    with closing(sqlite3.connect(store)) as db, db:
        rows = db.execute("SELECT * FROM journal WHERE stage = 'done'").fetchall()
        stages = [stage for stage, kept in REMEMBERED.items() for _ in range(kept)]
        db.executemany(
            "INSERT INTO journal VALUES (?, ?, ?, ?, ?, ?, ?)",
            (
                (n - len(stages), row[1], f"o{n:06}", *row[3:5], stage, row[6])
                for n, (stage, row) in enumerate(zip(stages, cycle(rows)))
            ),
        )


def unhurried(make):
    """For equipment that keeps no queue: in haste it would not hold a load until it is read."""

    def slowed(people):
        return [(wait * HASTE for wait in script) for script in people()]

    def devices(random):
        for trade in make(random):
            trade.people = partial(slowed, trade.people)
            yield trade

    return devices


def visit(modbus, web):
    """As clients do that connect anew each time."""
    with socket.create_connection(("127.0.0.1", modbus), 30) as client:
        for unit in range(1, 11):
            assert transact(client, f"{unit:02X} 03 0000 0078")
    with closing(http.client.HTTPConnection("127.0.0.1", web, timeout=30)) as page:
        for path in ("/status.json", "/metrics", "/trace.json?device=press-1"):
            page.request("GET", path)
            response = page.getresponse()
            assert (response.status, bool(response.read())) == (200, True)


def sample(pid, state):
    store = sum(path.stat().st_size for path in state.iterdir()) / 1e6
    figures = process.megabytes(pid), process.threads(pid), process.descriptors(pid), store
    return dict(zip(FLAT, figures, strict=True))


def growth(samples):
    """By name: the median of the second sixth, that of the last, and whether that is flat."""
    sixth = len(samples) // 6
    parts = samples[sixth : 2 * sixth], samples[-sixth:]
    for name, allowed in FLAT.items():
        early, late = (median(each[name] for each in part) for part in parts)
        yield name, early, late, late - early <= allowed


def soak(folder, seconds):
    modbus, web, samples, visits = free_port(), free_port(), [], 0
    with Campaign(folder, seed=1) as campaign:
        tables = f'[modbus]\nlisten = "127.0.0.1:{modbus}"\n[web]\nlisten = "127.0.0.1:{web}"\n'
        busy = trades.ALL | {"gastro-io": partial(trades.ALL["gastro-io"], settings=QUICK_TAPS)}
        busy["modbus"] = unhurried(busy["modbus"])
        campaign.set_up(busy, tables=tables, haste=HASTE, bridge=SMALL_HISTORY, mqtt=PACE)
        bridge, restart_broker = campaign.bridge, dict(campaign.faults)["broker kill"]
        time.sleep(WARM_UP)
        bridge.stop()
        fill_journal(folder / "state" / "store.sqlite")
        bridge.start()
        until(lambda: listening(modbus) and listening(web))
        began = time.monotonic()
        for number in range(1, LEAD_IN + SAMPLES + 1):
            while time.monotonic() < began + seconds * number / SAMPLES:
                visit(modbus, web)
                visits += 1
                time.sleep(0.5)
            samples.append(sample(bridge.pid, folder / "state"))
            shown = samples[-1] | {"outbox": bridge.status()["outbox"]["depth"]}
            click.echo("  ".join(f"{k} {v:g}" for k, v in shown.items()), err=True)
            if number % RESTART_EVERY == RESTART_EVERY // 2:
                restart_broker(True)
                restart_broker(False)
        campaign.come_to_rest()
    return samples[LEAD_IN:], Report(
        {"seconds": round(seconds), "visits": visits}, *campaign.audit()
    )


@click.command()
@click.option("--minutes", type=click.FloatRange(1), default=30, show_default=True)
def main(minutes):
    os.environ.update(re.findall(r"^Environment=(\w+)=(.*)", UNIT.read_text(), re.MULTILINE))
    folder = Path(tempfile.mkdtemp(prefix="soak-"))
    samples, report = soak(folder, 60 * minutes)
    click.echo(f"{report}\n")
    verdicts = list(growth(samples))
    for name, early, late, flat in verdicts:
        click.echo(f"{'flat' if flat else 'GREW'}  {name}: {early:g}, then {late:g}")
    if report.breaches or not all(flat for *_, flat in verdicts):
        sys.exit(f"The logs, the store, the database and all that was heard are kept in {folder}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
