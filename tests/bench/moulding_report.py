"""The real process takes in a report of 20 MB, and then polls it while it does not change."""

import time
from contextlib import closing
from pathlib import Path

from edge.store import chapters
from edge.store.files import connect_reader
from protocols.euromap63.simulator import SimulatedMachine
from tests.bench.process import peak_megabytes
from tests.system.peers import mbpoll, until

EQUIPMENT = """
[lines.cell]
folder = "share"
[devices.press]
protocol = "euromap63"
line = "cell"
modbus_unit = 1
rotate_kb = 1000000
poll_interval = 0.05
"""
SIZE = 20_000_000
IDLE_SECONDS = 20
HEADER = b"DATE,TIME,COUNT,ActCntCyc,ActTimCyc,SetTimCyc,ActTimFill[1],ActTimPlst[1],ActStsMach\r\n"


def row(n):
    clock = 1 + n // 86400, n // 3600 % 24, n // 60 % 60, n % 60
    return b"203001%02d,%02d:%02d:%02d,%d,%d,8.02,8.0,0.84,2.31,0A000\r\n" % (*clock, n, n)


def idle_cost(pid):
    """Bytes read and milliseconds of CPU, each second."""

    def used():
        read = int(Path(f"/proc/{pid}/io").read_text().split()[1])
        tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
        return read, sum(int(task.read_text().split()[0]) for task in tasks) / 1e6

    before = used()
    time.sleep(IDLE_SECONDS)
    return [
        (after - at_first) / IDLE_SECONDS for at_first, after in zip(before, used(), strict=True)
    ]


def unlisted_chapters(site):
    """The store lists them in the background, which reads each row once more."""
    time.sleep(0.5)
    with closing(connect_reader(site.folder / "state")) as db:
        return len(chapters.unlisted(lambda sql: db.execute(sql).fetchall()))


def measure(site):
    bridge, mqtt = "outbox_mb = 1000", "catch_up_rate = 0"  # paced, the rows would take an hour
    yield "settings that are not the default", f"{bridge}, {mqtt}", None
    site.configure(EQUIPMENT, bridge=bridge, mqtt=mqtt)
    site.rig(SimulatedMachine())
    scada = site.up()
    scada.wait_state("press")
    scada.close()
    pid, report = site.process.pid, site.folder / "share" / "PBCY.DAT"

    def stored(count):
        time.sleep(0.1)
        high, low = mbpoll(site.modbus_port, 1, 2, "-c", 2)
        return high * 65536 + low >= count

    def add(first, size):
        data, count = bytearray(), first - 1
        while len(data) < size:
            data += row(count := count + 1)
        began = time.monotonic()
        with report.open("ab") as file:
            file.write(data)
        until(lambda: stored(count), "the rows", 600)
        took = time.monotonic() - began
        watcher = site.scada()
        until(lambda: (watcher.last("status") or {}).get("outbox", {}).get("depth") == 0, "", 900)
        until(lambda: watcher.heard.clear() or time.sleep(1) or len(watcher.heard) < 5, "", 900)
        watcher.close()
        until(lambda: unlisted_chapters(site) <= 1, "the store's index of the rows", 900)
        return count, (count - first + 1) / took

    report.write_bytes(HEADER)
    rows, _ = add(1, SIZE // 100)
    small, small_peak = idle_cost(pid), peak_megabytes(pid)
    total, rate = add(rows + 1, SIZE)
    large, peak = idle_cost(pid), peak_megabytes(pid)

    yield f"{total - rows} rows into the store (at least 5000/s)", f"{rate:.0f}/s", rate >= 5000
    yield (
        "peak memory after 0.2 MB and after 20 MB more (at most 3 MB apart)",
        f"{small_peak:.1f} MB, {peak:.1f} MB",
        peak - small_peak <= 3,
    )
    yield (
        "bytes read each idle second, at those sizes (at most 10% more)",
        f"{small[0]:.0f}, {large[0]:.0f}",
        large[0] <= 1.1 * small[0],
    )
    yield (
        "CPU each idle second, at 20 polls a second",
        f"{small[1]:.1f} ms, {large[1]:.1f} ms",
        None,
    )
