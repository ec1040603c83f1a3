"""Runs a protocol's simulator at the far end of a line, with the timing of the wire."""

import time
from typing import Self

from edge.config import LineConfig
from edge.runtime.supervisor import Worker
from edge.simulation.ends import open_end
from protocols import registry
from protocols.simulation import Simulator

TICK = 0.05


class Rig:
    def __init__(self, line: LineConfig, simulator: Simulator) -> None:
        self._simulator = simulator
        self._byte_time = line.byte_time
        self._echo = line.options.local_echo
        self._end = open_end(line)
        self._wire_free = 0.0
        self._worker = Worker(f"simulator {line.name}", self._step, finish=self._end.close)

    def __enter__(self) -> Self:
        self._worker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.stop()
        self._worker.join(5)

    def _step(self) -> None:
        heard = self._end.read(TICK)
        now = time.monotonic()
        self._simulator.advance(now)
        if not heard:
            return
        self._wire_free = max(now, self._wire_free) + len(heard) * self._byte_time
        if self._echo:
            self._end.write(heard)
        if reply := self._simulator.hear(heard):
            self._wire_free += self._simulator.answer_time
            for piece in [bytes([byte]) for byte in reply] if self._byte_time else [reply]:
                self._wire_free += (
                    self._byte_time
                )  # by deadlines, so that late wakings do not add up
                time.sleep(max(self._wire_free - time.monotonic(), 0))
                self._end.write(piece)


def simulate_line(line: LineConfig, seed: int) -> Rig:
    """The equipment that the line's devices describe, with people who use it."""
    simulation = registry.simulation(line.devices[0].declaration.name)
    return Rig(line, simulation.build([device.settings for device in line.devices], seed))
