"""Paint: a driver as specified and a quirky one, with formulas and customers of their own."""

from itertools import count

from protocols.udcp.simulated_machine import Machine
from protocols.udcp.simulator import SimulatedDriver
from tests.campaign.trade import Trade

BLACK, RED = 1, 3


def devices(random):
    return [Tinter(name, random(name), "quirky" in name) for name in ("tinter", "tinter-quirky")]


class Tinter(Trade):
    """No two dispenses have the same microlitres. Those on command are of red, with some blue."""

    protocol = "udcp"

    def __init__(self, name, random, quirky):
        settings = f"ordered_steps = {str(not quirky).lower()}\nlevel_interval = 2"
        super().__init__(name, random, f'folder = "{name}"', settings)
        self._machine = Machine(quirky=quirky)
        self.simulator = SimulatedDriver(self._machine, stroke_time=0.1)
        self._doses = count(1000)

    def people(self):
        return [self._counter(), self._passers_by()]

    def _counter(self):
        while self.open:
            for tank in self._machine.tanks.values():
                tank.microlitres = max(tank.microlitres, 1_000_000)
            red = next(self._doses)
            args = {"colorants": {"RED": red / 1000, "BLUE": 1}}
            yield from self.answer_to(self.order("dispense", args, red))
            yield self.random.uniform(0, 1)

    def _passers_by(self):
        while self.open:
            self.simulator.dispense_locally({BLACK: next(self._doses)})
            yield self.random.uniform(1, 6)

    def last_orders(self):
        self.simulator.dispense_locally(last := {BLACK: next(self._doses)})
        while last not in self._machine.dosed:
            yield 0.1

    def made(self):
        return {"dispense": [tuple(sorted(dosed.items())) for dosed in self._machine.dosed]}

    def recorded(self, _kind, data):
        return tuple(sorted((dose["canister"], dose["quantity"] * 1000) for dose in data["doses"]))

    def runs(self):
        return [dosed[RED] for dosed in self._machine.dosed if RED in dosed]
