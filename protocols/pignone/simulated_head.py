"""A computing head as the specification describes it, with its own books to check ours against."""

from typing import NamedTuple

from protocols.pignone import wire
from protocols.pignone.wire import Model, Order, Request

SINGLE = Model(nozzles=1)
RARE_ORDERS = {
    Order.SET_DISCOUNT,
    Order.BLOCK_NOZZLE,
    Order.UNBLOCK_NOZZLE,
    Order.HALT,
    Order.RESUME,
}
RARE_REQUESTS = {Request.TEMPERATURE, Request.UNCOMPENSATED_VOLUME}
TOTALS = {Request.TOTAL_VOLUME, Request.TOTAL_AMOUNT, Request.TOTAL_VOLUMES, Request.TOTAL_AMOUNTS}


class Delivered(NamedTuple):
    nozzle: int
    volume: int
    amount: int


class SimulatedHead:
    """Figures are counts of the head's last digit. Volume x price / `divisor` is the amount."""

    def __init__(
        self,
        model: Model = SINGLE,
        *,
        has_totals: bool = True,
        has_rare_features: bool = False,
        four_wire: bool = False,
        divisor: int = 1000,
    ) -> None:
        self.model = model
        self.has_totals = has_totals
        self.has_rare_features = has_rare_features
        self.four_wire = four_wire
        self.divisor = divisor
        self.addressed = not four_wire
        self.prices = [1639 + 100 * n for n in range(model.prices)]
        self.total_volumes = [6970365 + 1000 * n for n in range(model.nozzles)]
        self.total_amounts = [11424428 + 1000 * n for n in range(model.nozzles)]
        self.discount = self.blend = self.lifted = self.error = 0
        self.temperature = 153
        self.blocked = self.testing = self.price_change = self.halted = False
        self.low: set[int] = set()
        self.locked: set[int] = set()
        self.display = wire.Display(0, 0)
        self.deliveries: list[Delivered] = []
        self.executed: list[Order] = []
        self.initializations = 0
        self._delivering = 0
        self._pending: tuple[Order, bytes] | None = None
        self._preset: tuple[str, int] | None = None
        self._just_initialized = False

    @property
    def pumping(self) -> bool:
        return bool(self._delivering) and not self.halted

    # What people and faults do

    def lift(self, nozzle: int = 1) -> None:
        self.lifted = nozzle

    def start(self) -> None:
        """Begin a delivery, as an enable does, or the key of a head in manual mode."""
        busy = self._delivering or self.error or self.blocked
        if self.lifted and self.lifted not in self.locked and not busy:
            self.display = wire.Display(0, 0)
            self._delivering = self.lifted

    def flow(self, volume: int) -> None:
        if not self.pumping:
            return
        price = self.discount or self.prices[self.blend or self._delivering - 1]
        volume += self.display.volume
        amount = (volume * price + self.divisor // 2) // self.divisor
        kind, limit = self._preset or ("none", 0)
        if kind == "volume" and volume >= limit:
            volume, amount = limit, (limit * price + self.divisor // 2) // self.divisor
        elif kind == "amount" and amount >= limit:
            volume, amount = limit * self.divisor // price, limit
        self.total_volumes[self._delivering - 1] += volume - self.display.volume
        self.total_amounts[self._delivering - 1] += amount - self.display.amount
        self.display = wire.Display(amount, volume)
        if self._preset and getattr(self.display, kind) == limit:
            self._end()

    def hang_up(self) -> None:
        self._end()
        self.lifted = 0

    def fail(self, code: int) -> None:
        self.error = code
        self._end()

    def power_cycle(self) -> None:
        self._end()
        self.display = wire.Display(0, 0)
        self.blocked, self.error, self._pending = False, 0, None
        self.addressed = not self.four_wire

    def _end(self) -> None:
        if self._delivering and self.display.volume:
            sold = Delivered(self._delivering, self.display.volume, self.display.amount)
            self.deliveries.append(sold)
        self._delivering, self._preset, self.halted = 0, None, False

    # What the host does

    def initialize(self) -> bytes:
        self.addressed = self._just_initialized = True
        self.blocked, self.error = False, 0
        self.initializations += 1
        model = self.model
        flags = model.mechanical_totalizer, model.blender, model.presettable, not model.anti_spill
        return bytes([model.nozzles << 4 | _nibble(*flags)])

    def answer(self, what: Request) -> bytes | None:
        if what in TOTALS and not self.has_totals:
            return None
        if what in RARE_REQUESTS and not self.has_rare_features:
            return None
        return self._data(what).ljust(what.size, b"\0")[: what.size]

    def _data(self, what: Request) -> bytes:
        amount, volume = wire.to_bcd(self.display.amount, 3), wire.to_bcd(self.display.volume, 3)
        match what:
            case Request.STATUS_1 | Request.STATUS_2:
                return self._status()
            case Request.STATUS_3 | Request.STATUS_4:
                return bytes(self._nozzle(n) << 4 | self._nozzle(n + 1) for n in (1, 3, 5))
            case Request.PRICE | Request.PRICES_5 | Request.PRICES_6:
                return b"".join(wire.to_bcd(self.discount or price, 2) for price in self.prices)
            case Request.BLEND:
                return wire.to_bcd(self.blend, 1)
            case Request.DELIVERY:
                return amount + volume + self._status()
            case Request.DELIVERY_AMOUNT:
                return amount
            case Request.DELIVERY_VOLUME | Request.UNCOMPENSATED_VOLUME:
                return volume
            case Request.TOTAL_VOLUME | Request.TOTAL_VOLUMES:
                return b"".join(wire.to_bcd(total, 6) for total in self.total_volumes)
            case Request.TOTAL_AMOUNT | Request.TOTAL_AMOUNTS:
                return b"".join(wire.to_bcd(total, 6) for total in self.total_amounts)
            case Request.TEMPERATURE:
                return wire.to_bcd(abs(self.temperature) + 1000 * (self.temperature < 0), 2)

    def _status(self) -> bytes:
        first, self._just_initialized = self._just_initialized, False
        high = self.error or _nibble(self.blocked, first, self.testing, self.price_change)
        low = _nibble(bool(self.lifted), bool(self.low), self.pumping, bool(self.error))
        return bytes([high << 4 | low])

    def _nozzle(self, n: int) -> int:
        out = self.lifted == n
        return _nibble(out and self.pumping, n in self.low, out, n in self.locked)

    def take(self, order: Order, data: bytes) -> bool:
        """Hold a command for execution. False if this firmware does not know it."""
        known = self.has_rare_features or order not in RARE_ORDERS
        self._pending = (order, data) if known else None
        return known

    def execute(self) -> bool:
        if self._pending is None:
            return False
        (order, data), self._pending = self._pending, None
        self.executed.append(order)
        match order:
            case Order.ENABLE if self.blocked:  # 5.1: the first enable only lifts the block
                self.blocked = False
            case Order.ENABLE:
                self.start()
            case Order.BLOCK:
                self.blocked = True
                self._end()
            case Order.PRESET_AMOUNT | Order.PRESET_PRODUCT_AMOUNT:
                self._preset = "amount", wire.from_bcd(data[:3])
            case Order.PRESET_VOLUME:
                self._preset = "volume", wire.from_bcd(data)
            case Order.SET_PRICE | Order.SET_PRICES_5 | Order.SET_PRICES_6 if not self.lifted:
                self.prices = list(wire.decode_prices(data)[: self.model.prices])
            case Order.SET_DISCOUNT if not self.lifted:
                self.discount = wire.from_bcd(data)
            case Order.BLOCK_NOZZLE:
                self.locked.add(data[0])
            case Order.UNBLOCK_NOZZLE:
                self.locked.discard(data[0])
            case Order.HALT | Order.RESUME:
                self.halted = order is Order.HALT and bool(self._delivering)
        return True


def _nibble(*bits: bool) -> int:
    return sum(bit << (3 - position) for position, bit in enumerate(bits))
