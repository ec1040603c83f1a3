"""Paint: two drivers with habits drawn at random, formulas, and customers of their own."""

import time
from itertools import count

from protocols.testing import draw_habits
from protocols.udcp import wire
from protocols.udcp.simulated_machine import Machine
from protocols.udcp.simulator import SimulatedDriver
from tests.campaign.stops import Move, leave_of
from tests.campaign.trade import Trade
from tests.protocols.udcp.shop import DRAWN

COLORANTS = "BLACK", "RED OXIDE", "RED", "BLUE"
BLACK, OXIDE, RED, BLUE = 1, 2, 3, 4
STOPPED_SHARE = 0.25


def devices(random):
    return [Tinter(name, random(name)) for name in ("tinter-1", "tinter-2")]


class Driver(SimulatedDriver):
    """It notes when it took each formula, and what became of each `abort.sig`."""

    def __init__(self, machine):
        super().__init__(machine, stroke_time=0.1)
        #: When it found the signal, and when that was taken away from a formula under way.
        self.signalled, self.withdrawn = [], []
        #: When it found each formula, by the microlitres of red.
        self.begun = {}
        #: The microlitres of red, if any, and the doses of each job that it aborted.
        self.aborted = []
        #: The microlitres of red of the formula under way.
        self.dosing = None
        self._found_at, self._stands, self._stood_for = 0.0, False, None

    def step(self, folder, now):
        stands = "ABORT.SIG" in folder.sizes()
        if stands and not self._stands:
            self.signalled.append(time.monotonic())
        if not stands and self._stands and self.dosing and self.dosing == self._stood_for:
            self.withdrawn.append(time.monotonic())
        self._stands, self._stood_for = stands, self.dosing
        super().step(folder, now)

    def _aborted(self):
        if taken := super()._aborted():
            self.signalled += [time.monotonic()] * (not self._stands)
            self._stands = False
        return taken

    def _take_command(self):
        self._found_at = self._now
        return super()._take_command()

    def _dose(self, job):
        if red := dict(job.strokes).get(RED):
            self.dosing, self.begun[red] = red, self._found_at
        code = yield from super()._dose(job)
        self.dosing = None
        if code == wire.ABORTED:
            self.aborted.append((red, _in_order(self.machine.dosed[-1])))
        return code


def _in_order(dosed):
    return tuple(sorted(dosed.items()))


class Tinter(Trade):
    """No two dispenses have the same microlitres. Those on command are of red, and one more."""

    protocol = "udcp"
    forbidden, warnings = ("unreadable",), ("in_doubt",)

    def __init__(self, name, random):
        super().__init__(name, random, f'folder = "{name}"')
        self.habits = draw_habits(random, DRAWN)
        self._machine = Machine(COLORANTS, habits=self.habits)
        self.simulator = Driver(self._machine)
        self._doses = count(1000)
        #: Microlitres by canister, of all that anybody asked for.
        self._wanted = []
        self._formulas = {}
        self._halted = []

    def people(self):
        return [self._counter(), self._passers_by()]

    def _counter(self):
        while self.open:
            for tank in self._machine.tanks.values():
                tank.microlitres = max(tank.microlitres, 1_000_000)
            red, other = next(self._doses), self.random.choice([OXIDE, BLUE])
            self._wanted.append({RED: red, other: 1000})
            first, second = {"RED": red / 1000}, {COLORANTS[other - 1]: 1}
            steps = [{"colorants": first}, {"colorants": second}]
            args = self.random.choice([{"colorants": first | second}, {"steps": steps}])
            self._formulas[red] = formula = self.order("dispense", args, red)
            if self.random.random() < STOPPED_SHARE:
                yield from self._abort(formula)
            yield from self.answer_to(formula)
            yield self.random.uniform(0, 1)

    def _abort(self, formula):
        """Hard on its heels, or once it is being dosed."""
        if self.random.random() < 0.6:
            while not (formula.finals or formula.mark in self.simulator.begun):
                yield 0.01
        self._halted.append(formula)
        yield from self.stop("abort")

    def _passers_by(self):
        while self.open:
            self._dispense_locally()
            yield self.random.uniform(1, 6)

    def _dispense_locally(self):
        self._wanted.append(strokes := {BLACK: next(self._doses)})
        self.simulator.dispense_locally(strokes)
        return strokes

    def last_orders(self):
        last = self._dispense_locally()
        while last not in self._machine.dosed:
            yield 0.1

    def made(self):
        return {"dispense": [_in_order(dosed) for dosed in self._machine.dosed if dosed]}

    def recorded(self, _kind, data):
        return tuple(sorted((dose["canister"], dose["quantity"] * 1000) for dose in data["doses"]))

    def runs(self):
        return [dosed[RED] for dosed in self._machine.dosed if RED in dosed]

    def misdeeds(self):
        """An aborted job may stop after its first stroke. Only an abort may raise a doubt."""
        aborted = self.simulator.aborted
        wanted = set(map(_in_order, self._wanted))
        wanted |= {(stroke,) for whole in wanted for stroke in whole} & {d for _, d in aborted}
        strange = (dosed for dosed in self.made()["dispense"] if dosed not in wanted)
        return [("dose that was not ordered", dosed) for dosed in strange] + [
            ("needless in_doubt", event) for event in self._needless_doubts()
        ]

    def _needless_doubts(self):
        """A failure that is no formula's explains one doubt: a withdrawn formula's, or nobody's."""
        driver, events = self.simulator, self.plant_system.events(self.name)
        aborted = {self._id_of(red) for red, _ in driver.aborted if red}
        withdrawn = {each.id for each in self._halted if each.mark not in driver.begun}
        # A job from its screen that was aborted, or an empty file refused with the code of a jam.
        failures = sum(not red for red, _ in driver.aborted)
        failures += driver.taken.count("") * ("one_failure_code" in self.habits)
        for event in (e for e in events if e["type"] == "in_doubt"):
            if failures and event["data"]["command_id"] in {None, *withdrawn}:
                failures -= 1
            elif event["data"]["command_id"] not in aborted:
                yield event

    def _id_of(self, red):
        return red and self._formulas[red].id

    def halts(self):
        return self.simulator.signalled

    def moves(self):
        return [
            Move(when, f"the formula of {red} was begun", leave_of(self._formulas[red]))
            for red, when in self.simulator.begun.items()
        ] + [Move(when, "abort.sig was taken away", []) for when in self.simulator.withdrawn]

    def excuse_loss(self, _kind, record, events):
        doubted = {e["data"]["command_id"] for e in events if e["type"] == "in_doubt"}
        told = any(d == record and self._id_of(r) in doubted for r, d in self.simulator.aborted)
        return "aborted dose in doubt" if told and "zeros_after_failure" in self.habits else None

    def failed_halfway(self, order):
        return any(red == order.mark for red, _ in self.simulator.aborted)
