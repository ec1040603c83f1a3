"""The far end of a line, with its faults: a wire or a shared folder."""

import threading
import time
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from edge.simulation import Rig
from edge.simulation.ends import open_folder

#: While there is noise, the chance that it hits a request, and again that it hits the answer.
NOISE = 0.15
#: Equipment answers at this rate whatever the line's own, so that a short life gets work done.
BAUD = 38_400


class Wire:
    """Stands between a `Rig` and a simulator. TCP has no noise, since it mends its own."""

    def __init__(self, line, simulator, random):
        self._line = replace(line, baud=BAUD) if line.kind == "serial" else line
        self._simulator, self._random = simulator, random
        self._rig = None
        self._noisy = False
        self.answer_time = simulator.answer_time
        #: Held by whoever touches the equipment.
        self.lock = threading.Lock()

    def __enter__(self):
        self.unplug(False)
        return self

    def __exit__(self, *_):
        if self._rig:
            self.unplug(True)

    def faults(self, _bridge):
        yield "unplugged port", self.unplug
        if self._line.kind != "tcp":
            yield "line noise", partial(setattr, self, "_noisy")

    def unplug(self, on):
        if on:
            self._rig.__exit__()
            self._rig = None
        else:
            self._rig = Rig(self._line, self)
            self._rig.__enter__()

    @property
    def connection(self):
        """On TCP, an object that is another for each connection."""
        return self._rig and self._rig.end._peer

    def tick(self, _now):
        """The rig's own thread serves the wire."""

    def advance(self, now):
        with self.lock:
            self._simulator.advance(now)

    def hear(self, data):
        with self.lock:
            return self._spoiled(self._simulator.hear(self._spoiled(data)))

    def _spoiled(self, data):
        """Lost, cut short, or with one bit flipped: what each protocol's check is sure to find."""
        random = self._random
        if not (data and self._noisy and random.random() < NOISE):
            return data
        at = random.randrange(len(data))
        flipped = data[:at] + bytes([data[at] ^ 1 << random.randrange(8)]) + data[at + 1 :]
        return random.choice([b"", data[:at], flipped, flipped])


class Share:
    """It hangs and vanishes for the bridge alone. The equipment goes on working in it."""

    def __init__(self, line, simulator, _random):
        self._simulator = simulator
        self._path, self._away = Path(line.target), Path(f"{line.target}.away")
        self._ends = {False: open_folder(line)}
        self._ends[True] = open_folder(replace(line, target=str(self._away)))
        self._away.rmdir()
        self._vanished = False
        self.lock = threading.Lock()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def faults(self, bridge):
        bridge.shares.append(str(self._path))
        yield "hung folder", partial(bridge.hang, str(self._path))
        yield "vanished folder", self.vanish

    def vanish(self, on):
        with self.lock:
            self._path.rename(self._away) if on else self._away.rename(self._path)
            self._vanished = on
            self.tick(time.monotonic())  # a simulator keeps the folder of its last step

    def tick(self, now):
        self._simulator.step(self._ends[self._vanished], now)
