"""The real process polls 16 idle heads at 2400 baud, with MQTT and Modbus on. Then one dies."""

import time
from statistics import mean

from tests.bench.forecourt import BYTE_TIME, HEADS, IdleHeads

SECONDS = 300  # long enough to take in each head's periodic audit
BACKED_OFF, DEAD_SECONDS = 15, 65
STATUS_BYTES = 2 + 3


def measure(site):
    heads = IdleHeads(site)
    rounds = heads.rounds(lambda: time.sleep(SECONDS))
    took = mean(seconds for _, seconds in rounds)
    ideal = HEADS * (STATUS_BYTES * BYTE_TIME + heads.forecourt.answer_time)
    used = mean(sum(each.seconds for each in exchanges) for exchanges, _ in rounds)
    yield (
        f"mean of {len(rounds)} rounds, to wire and answer time of a status each (at most 1.05)",
        f"{took / ideal:.3f} ({took * 1000:.0f} ms / {ideal * 1000:.0f} ms)",
        took / ideal <= 1.05,
    )
    yield "the same, to that of all exchanges, audits too", f"{took / used:.3f}", None

    heads.dead.add(HEADS)
    time.sleep(BACKED_OFF)
    lame = mean(seconds for _, seconds in heads.rounds(lambda: time.sleep(DEAD_SECONDS)))
    heads.scada.wait_state(f"pump-{HEADS}", "stale")
    yield (
        "mean round with one head dead, to that with all alive (at most 1.10)",
        f"{lame / took:.3f} ({lame * 1000:.0f} ms)",
        lame / took <= 1.10,
    )
    share = (HEADS - 1) / HEADS
    yield "the same, to the living heads' share of that round", f"{lame / took / share:.3f}", None
