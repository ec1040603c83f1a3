"""Plastics: a press as the standard has it and one with bad habits, both with rotating files."""

from collections import deque
from itertools import count

from protocols.euromap63.simulated_files import Habits
from protocols.euromap63.simulator import SimulatedMachine
from tests.campaign.trade import Trade

COLLECTED = "ActCntCyc", "ActTimCyc"
SETTINGS = f"parameters = {list(COLLECTED)}\nstatus_interval = 1\nrotate_kb = 2"
SETPOINT = "SetCntCyc"


def devices(random):
    odd = Habits(lower_case_names=True, writes_in_halves=True, wraps_at=40, header="once")
    habits = {"press": Habits(), "press-odd": odd}
    return [Press(name, random(name), each) for name, each in habits.items()]


class Press(Trade):
    protocol = "euromap63"
    forbidden = ("gap", "unreadable")

    def __init__(self, name, random, habits):
        super().__init__(name, random, f'folder = "{name}"', SETTINGS)
        self.simulator = SimulatedMachine(habits, random.getrandbits(32))
        self._press = self.simulator.press
        self._press.shots, self._press.was_set = deque(), deque()
        self._values = count(1)

    def people(self):
        return [self._shots(), self._setter()]

    def _shots(self):
        while self.open:
            self.simulator.shoot(bad=self.random.random() < 0.05)
            yield self.random.uniform(0, 0.5)

    def _setter(self):
        while self.open:
            value = next(self._values)
            yield from self.answer_to(self.order("set", {"values": {SETPOINT: value}}, value))
            yield self.random.uniform(0, 1)

    def last_orders(self):
        self.simulator.shoot()
        yield 0

    def made(self):
        shots = [tuple(shot[token] for token in COLLECTED) for shot in self._press.shots]
        return {"cycle": shots, "change": self.runs()}

    def recorded(self, kind, data):
        if kind == "change":
            return data["new"]
        return tuple(data["values"][token] for token in COLLECTED)

    def runs(self):
        return [value for _, value in self._press.was_set]
