"""The real process sends tickets to a batch computer on TCP, and drains its results."""

import time
from statistics import median

from tests.bench.process import peak_megabytes
from tests.system.test_concrete import TICKET, open_yard

TICKETS = 200


def measure(site):
    yard, _, scada = open_yard(site, "tcp")
    plant, took, loads = yard.plants["1"], [], []
    scada.wait_state("plant-1")
    for number in range(1, TICKETS + 1):
        began = time.monotonic()
        result = scada.command("plant-1", "send_ticket", TICKET | {"ticket": number})
        took.append(time.monotonic() - began)
        assert result["status"] == "done", result
        loads.append(plant.queue.pop())
    yield f"median of {TICKETS} tickets, publish to result", f"{median(took) * 1000:.0f} ms", None

    began = time.monotonic()
    for load in loads:
        plant.batch(load)
    scada.wait_events("plant-1", "batch", TICKETS)
    yield (
        f"{TICKETS} stored results, until all are published",
        f"{time.monotonic() - began:.1f} s",
        None,
    )
    peak = peak_megabytes(site.process.pid)
    yield "peak resident memory (at most 40 MB)", f"{peak:.1f} MB", peak <= 40
