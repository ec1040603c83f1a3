"""25 dosing devices and then 250, each on a UDP line of its own and pouring once a second."""

import selectors
import shutil
import socket
import struct
import time
from contextlib import ExitStack
from random import Random

from protocols.gastro_io.simulator import Bar, SimulatedDevice
from tests.bench.process import cpu_seconds, peak_megabytes
from tests.bench.stopwatch import DATAGRAM
from tests.system.peers import until

FEW, MANY = 25, 250
SETTLE, SECONDS = 8, 20


class Hall(ExitStack):
    """All devices on one thread. They answer at once."""

    def __init__(self, count):
        super().__init__()
        self._selector = self.enter_context(selectors.DefaultSelector())
        self._random = Random(1)
        self.devices = [SimulatedDevice() for _ in range(count)]
        self.config, self.poured, self.polls = "", 0, 0
        for n, device in enumerate(self.devices):
            udp = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            udp.bind(("127.0.0.1", 0))
            self._selector.register(udp, selectors.EVENT_READ, Bar({1: device}))
            self.config += (
                f'[lines.l{n}]\nudp = "127.0.0.1:{udp.getsockname()[1]}"\n'
                f'[devices.d{n}]\nprotocol = "gastro-io"\nline = "l{n}"\naddress = 1\n'
            )

    def serve(self, seconds, pours_a_second=0):
        began, before = time.monotonic(), self.poured
        while (elapsed := time.monotonic() - began) < seconds:
            while self.poured - before < elapsed * pours_a_second:
                self.pour(self._random.choice(self.devices))
            for key, _ in self._selector.select(0.01):
                request, bridge = key.fileobj.recvfrom(4096)
                key.fileobj.sendto(key.data.hear(request), bridge)
                self.polls += 1

    def pour(self, device):
        device.say(DATAGRAM)
        self.poured += 1


def _commits(site):
    """The header of SQLite's WAL index counts them."""
    index = (site.folder / "state" / "store.sqlite-shm").read_bytes()
    return struct.unpack_from("I", index, 8)[0]


def _run(site, count):
    """CPU, memory, and how many commits it takes when every device has a record at once."""
    shutil.rmtree(site.folder / "state", ignore_errors=True)
    with Hall(count) as hall:
        site.configure(hall.config)
        scada = site.scada()
        site.start()
        hall.serve(SETTLE)
        pid, polls = site.process.pid, hall.polls
        before = cpu_seconds(pid)
        hall.serve(SECONDS, count)
        cpu, polls = (cpu_seconds(pid) - before) / SECONDS, (hall.polls - polls) / SECONDS / count

        def all_heard():
            hall.serve(0.2)
            return sum("/event/booking" in route for route, _ in scada.heard) == hall.poured

        until(all_heard, "every booking")
        peak = peak_megabytes(pid)
        site.broker.stop()  # or freeing what it has taken would count as commits too
        scada.close()
        hall.serve(0.5)
        before = _commits(site)
        for device in hall.devices:
            hall.pour(device)
        until(lambda: hall.serve(0.2) or all(d.drained for d in hall.devices), "the last pours")
        commits = _commits(site) - before
        site.kill()
        site.broker.start()
    return cpu, peak, polls, commits


def measure(site):
    site.broker.start()
    (few_cpu, few_peak, few_polls, _), (cpu, peak, polls, commits) = (
        _run(site, FEW),
        _run(site, MANY),
    )
    most = MANY / FEW
    yield (
        f"CPU time for {MANY} devices, to that for {FEW} (at most {most:g})",
        f"{cpu / few_cpu:.1f} ({cpu:.1%} / {few_cpu:.1%} of a core)",
        cpu / few_cpu <= most,
    )
    yield (
        f"peak resident memory, likewise (at most {most:g})",
        f"{peak / few_peak:.2f} ({peak:.1f} MB / {few_peak:.1f} MB)",
        peak / few_peak <= most,
    )
    yield (
        "polls of each device a second, likewise (at least 0.9)",
        f"{polls / few_polls:.2f} ({polls:.1f} / {few_polls:.1f})",
        polls / few_polls >= 0.9,
    )
    yield f"commits for one record from each of {MANY} lines (fewer)", commits, commits < MANY
