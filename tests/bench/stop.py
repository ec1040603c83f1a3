"""`stop` from its publish to its first byte, at random moments on the line of 16 heads."""

import json
import socket
import time
from random import Random
from statistics import median, quantiles

from paho.mqtt import client as paho

from protocols.pignone import wire
from tests.bench.forecourt import HEADS, IdleHeads
from tests.system.site import ROOT

STOPS = 80
ALLOWED = 0.005


def measure(site):
    heads, random, waits, beyond = IdleHeads(site), Random(1), [], []
    till = paho.Client(paho.CallbackAPIVersion.VERSION2)
    till.connect("127.0.0.1", site.broker.open_port, keepalive=0)
    till.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for number in range(STOPS):
        address = 1 + number % HEADS
        time.sleep(random.uniform(0.1, 0.3))
        published = time.monotonic()
        till.publish(f"{ROOT}/pump-{address}/command/stop", json.dumps({"id": number}))
        time.sleep(0.2)  # so that no thread of this process competes with the heads
        assert heads.scada.wait_result(f"pump-{address}", number)["status"] == "done"
        block = wire.command(address, wire.Order.BLOCK).frame
        exchanges = list(heads.exchanges)
        at = next(n for n, e in enumerate(exchanges) if e.time > published and e.frame == block)
        before, arrived = exchanges[at - 1], exchanges[at].time
        waits.append(arrived - published)
        # One that began just after the publish, with the stop on its way, counts from its start.
        beyond.append(arrived - max(before.time + before.seconds, published))
        beyond[-1] += max(before.time - published, 0)
        assert heads.scada.command(f"pump-{address}", "unblock")["status"] == "done"

    usual, high = median(beyond), quantiles(beyond, n=20)[-1]
    yield (
        f"of {STOPS} stops, the wait beyond the exchange under way (at most 5 ms)",
        f"median {usual * 1000:.1f} ms, 95th percentile {high * 1000:.1f} ms, "
        f"worst {max(beyond) * 1000:.1f} ms",
        high <= ALLOWED,
    )
    whole = f"median {median(waits) * 1000:.0f} ms, worst {max(waits) * 1000:.0f} ms"
    yield "the whole wait", whole, None
