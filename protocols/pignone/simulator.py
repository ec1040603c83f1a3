"""A forecourt: simulated heads on one bus, customers who come and go, and faults on demand."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from random import Random

from protocols.errors import FrameError
from protocols.pignone.settings import Settings
from protocols.pignone.simulated_head import SimulatedHead
from protocols.pignone.wire import ORDERS, REQUESTS, Function, Model
from protocols.simulation import Simulation

ONE_WORD = {Function.STATUS_1, Function.STATUS_2, Function.STATUS_3}

#: Takes a frame, and a function that hands it to the head and returns the reply. Returns what the
#: host hears. So it can lose the frame, or lose, damage or add to the reply.
Fault = Callable[[bytes, Callable[[], bytes]], bytes]


class Forecourt:
    def __init__(self, heads: Mapping[int, SimulatedHead], answer_time: float = 0.02) -> None:
        self.heads = dict(heads)
        self.answer_time = answer_time
        self.fault: Fault | None = None
        self._heard = b""
        self._customers: list[tuple[float, Iterator[float]]] = []

    def invite_customers(self, seed: int) -> None:
        self._customers = [
            (0.0, _customers(head, Random(f"{seed}/{address}")))
            for address, head in self.heads.items()
        ]

    def advance(self, now: float) -> None:
        self._customers = [
            (due if now < due else now + next(script), script) for due, script in self._customers
        ]

    def hear(self, data: bytes) -> bytes:
        self._heard += data
        replies = b""
        while frame := self._next_frame():
            replies += self._pass_on(frame)
        return replies

    def _pass_on(self, frame: bytes) -> bytes:
        return self.fault(frame, lambda: self._reply(frame)) if self.fault else self._reply(frame)

    def _next_frame(self) -> bytes | None:
        while len(heard := self._heard) >= 2:
            function = heard[1] & 0b111
            if heard[0] or not function:
                self._heard = heard[1:]
                continue
            size = 2 if function in ONE_WORD else 3
            if function == Function.COMMAND and len(heard) >= 3 and heard[2] in ORDERS:
                size += ORDERS[heard[2]].size
            if len(heard) < size:
                break
            self._heard = heard[size:]
            return heard[:size]
        return None

    def _reply(self, frame: bytes) -> bytes:
        word, code = frame[1], frame[2] if len(frame) > 2 else None
        head, function = self.heads.get(word >> 3), Function(word & 0b111)
        if head is None:
            return b""
        if function is Function.INITIALIZE and code == word ^ 0xFF:
            return frame[1:2] + _with_complements(head.initialize())
        if not head.addressed:
            return b""
        if function is Function.EXECUTE and code == word ^ 0xFF:
            try:
                return frame[1:2] if head.execute() else b""
            except FrameError:  # the command's figures were not BCD
                return b""
        if function is Function.COMMAND and code in ORDERS:
            return frame[1:] if head.take(ORDERS[code], frame[3:]) else b""
        request = REQUESTS.get((function, code))
        data = head.answer(request) if request else None
        return b"" if data is None else frame[1:] + _with_complements(data)


def _with_complements(data: bytes) -> bytes:
    return bytes(half for byte in data for half in (byte, byte ^ 0xFF))


def _customers(head: SimulatedHead, random: Random) -> Iterator[float]:
    """One customer after another. Yields the seconds until the next move."""
    while True:
        yield random.uniform(1, 5)
        head.lift(random.randint(1, head.model.nozzles))
        for _ in range(300):  # a minute's patience
            if head.pumping:
                break
            yield 0.2
        for _ in range(random.randint(15, 50)):
            while head.halted:
                yield 0.2
            head.flow(random.randint(35, 45))
            yield 0.2
        head.hang_up()


def _build(devices: Sequence[Settings], seed: int) -> Forecourt:
    """Each head gets a nozzle for each of its `products`."""
    heads = {}
    for device in devices:
        decimals = device.price_decimals + device.volume_decimals - device.amount_decimals
        heads[device.address] = SimulatedHead(
            Model(nozzles=max(len(device.products), 1)),
            has_rare_features=bool(device.features),
            divisor=10 ** max(decimals, 0),
        )
    forecourt = Forecourt(heads)
    forecourt.invite_customers(seed)
    return forecourt


SIMULATION = Simulation(
    build=_build,
    demo_line="forecourt",
    demo_devices={
        "pump-1": {"address": 1, "products": ["Diesel"], "auto_authorize": True},
        "pump-2": {"address": 2, "products": ["Diesel", "E10", "Super"], "auto_authorize": True},
        "pump-3": {"address": 3, "products": ["E10"]},
    },
    demo_command="pump-3 authorize amount=10.00",
    demo_hint="pump-3 gives fuel only on your command",
)
