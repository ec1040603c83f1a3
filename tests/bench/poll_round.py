"""The real process polls 16 idle heads at 2400 baud, with MQTT and Modbus on."""

import re
import subprocess
import sys
import time
from pathlib import Path

from protocols.pignone.simulated_head import SimulatedHead
from protocols.pignone.simulator import Forecourt
from tests.system.forecourt import pumps
from tests.system.peers import mbpoll

HEADS = 16
SECONDS = 300  # long enough to take in each head's periodic audit
BYTE_TIME = 11 / 2400
STATUS_BYTES = 2 + 3
FIRST_HEAD = b"\x00\x09"  # its status request
BARE = "import sqlite3, serial, paho.mqtt.client, pymodbus.server, sys; print(); sys.stdin.read()"


def peak_megabytes(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024e-6


def bare_megabytes():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", BARE], **pipes) as bare:
        bare.stdout.readline()
        return peak_megabytes(bare.pid)


def idle_heads(site):
    """Start the site. Returns the forecourt, and a list that grows by each exchange."""
    site.configure(pumps(HEADS))
    forecourt = Forecourt({n: SimulatedHead() for n in range(1, HEADS + 1)})
    exchanges = []

    def note(frame, deliver):
        reply = deliver()
        exchanges.append((time.monotonic(), frame, len(frame) + len(reply)))
        return reply

    forecourt.fault = note
    site.rig(forecourt)
    scada = site.up()
    for n in range(1, HEADS + 1):
        scada.wait_state(f"pump-{n}")
    assert mbpoll(site.modbus_port, 1, 0) == [1]
    return forecourt, exchanges


def measure(site):
    forecourt, exchanges = idle_heads(site)
    floor = bare_megabytes()
    exchanges.clear()
    time.sleep(SECONDS)

    starts = [n for n, (_, frame, _) in enumerate(exchanges) if frame == FIRST_HEAD]
    rounds, span = len(starts) - 1, exchanges[starts[0] : starts[-1]]
    took = (exchanges[starts[-1]][0] - span[0][0]) / rounds
    ideal = HEADS * (STATUS_BYTES * BYTE_TIME + forecourt.answer_time)
    used = sum(size * BYTE_TIME + forecourt.answer_time for _, _, size in span) / rounds
    yield (
        f"mean of {rounds} rounds, to the wire and answer time of one status each (at most 1.05)",
        f"{took / ideal:.3f} ({took * 1000:.0f} ms / {ideal * 1000:.0f} ms)",
        took / ideal <= 1.05,
    )
    yield "the same, to that of all exchanges, audits too", f"{took / used:.3f}", None
    peak = peak_megabytes(site.process.pid)
    yield "peak resident memory (at most 40 MB)", f"{peak:.1f} MB", peak <= 40
    yield (
        "the same, to Python with only the libraries",
        f"{peak / floor:.2f} ({floor:.1f} MB)",
        None,
    )
