"""The books of one dispenser: what it has delivered since they were last balanced. No I/O.

A head has no sale counter. It has a display, which the next delivery wipes, and on newer firmware
a totalizer per nozzle. The checkpoint holds both as they were last accounted for.
"""

from decimal import Decimal
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from protocols.declaration import Material
from protocols.pignone.schema import InDoubt, Lapsed, Sale, Unaccounted
from protocols.pignone.settings import Settings
from protocols.pignone.wire import Display, Model

BLANK = Display(0, 0)

#: `head`: it began without the bridge. `test`: a metric test, which is never a sale.
Origin = Literal["bridge", "head", "test"]
Verdict = Literal["sale", "doubt", "nothing"]


class Delivery(Struct, frozen=True, kw_only=True):
    """On disk from before the enable is sent until the books are balanced again."""

    origin: Origin
    nozzle: int | None = None
    prices: tuple[int, ...] = ()
    command_id: str | None = None
    preset_amount: int | None = None
    preset_volume: int | None = None
    #: The contactor was seen on, so the head surely took the enable.
    running: bool = False
    paused: bool = False

    @property
    def preset(self) -> bool:
        return self.preset_amount is not None or self.preset_volume is not None


class Checkpoint(Struct, frozen=True, kw_only=True):
    """All that outlives a restart. Stored as JSON: add fields with defaults, and rename none."""

    #: The address and totalizer decimals that the figures below were read with.
    basis: tuple[int, int]
    model: Model | None = None
    stopped: bool = False
    #: The id of an `authorize` that waits for the nozzle.
    waiting: str | None = None
    delivery: Delivery | None = None
    #: The display as last accounted for. Blank once a delivery was seen to wipe it.
    display: Display | None = None
    #: What each volume totalizer reads if the records explain all fuel.
    totals: tuple[Decimal, ...] | None = None
    #: The text of the alarm for a totalizer that reads less than that.
    shortfall: str | None = None
    #: The totalizer had not counted the last sale, so its standing still disproves none.
    totals_stuck: bool = False


class Evidence(Struct, frozen=True, kw_only=True):
    """What a head at rest shows."""

    display: Display
    prices: tuple[int, ...]
    totals: tuple[Decimal, ...] | None
    #: The bridge has been in contact ever since the books were last balanced.
    watched: bool
    #: The head acknowledged the enable.
    enabled: bool = False
    #: The most that the display was seen to reach in this delivery.
    peak: Display = BLANK
    #: A sale was booked moments ago, and the totalizer may not have caught up.
    totals_may_lag: bool = False


def display_changed(books: Checkpoint, display: Display) -> bool:
    """Whether the display shows new fuel, and not the old figures or a preset (5.3, 5.4)."""
    old, delivery = books.display or BLANK, books.delivery
    if delivery is not None:
        if display.volume == delivery.preset_volume and display.amount in (0, old.amount):
            return False
        if display.amount == delivery.preset_amount and display.volume == old.volume:
            return False
    return display != old


def balance(
    settings: Settings, books: Checkpoint, seen: Evidence
) -> tuple[Checkpoint, list[Struct]]:
    """The records that the evidence calls for, and the checkpoint to commit with them."""
    return _Balance(settings, books, seen).run()


class _Balance:
    def __init__(self, settings: Settings, books: Checkpoint, seen: Evidence) -> None:
        self.settings = settings
        self.books = books
        self.seen = seen
        self.delivery = books.delivery
        self.command_id = self.delivery.command_id if self.delivery else None
        self.volume = settings.volume(seen.display.volume)
        #: A display with more decimals than the totalizer leaves differences below this.
        self.step = settings.total_volume(1)
        self.surplus: dict[int, Decimal] = {}
        if books.totals and seen.totals:
            pairs = zip(seen.totals, books.totals, strict=True)
            self.surplus = {n: read - due for n, (read, due) in enumerate(pairs, 1)}
        self.moved = any(surplus >= self.step for surplus in self.surplus.values())

    def run(self) -> tuple[Checkpoint, list[Struct]]:
        books = replace(self.books, delivery=None, display=self.seen.display)
        records: list[Sale | InDoubt | Lapsed] = []
        if self.seen.peak.volume > self.seen.display.volume and not self.moved:
            records.append(self.doubt(self.seen.peak))  # a power cut or a later delivery wiped it
        verdict = self.verdict()
        if verdict == "sale":
            sale = self.sale()
            records.append(sale)
            stuck = not self.counted_by() if self.surplus else books.totals_stuck
            books = replace(books, totals=self.add(books.totals, sale.nozzle), totals_stuck=stuck)
        elif verdict == "doubt":
            records.append(self.doubt(self.seen.display))
        if self.command_id and not any(record.command_id for record in records):
            records.append(Lapsed(command_id=self.command_id, reason="no_sale"))
        books, unaccounted = self.compare(books, verdict == "sale")
        return books, [*records, *unaccounted]

    def verdict(self) -> Verdict:
        """Two deliveries in a row can be identical, so the display alone does not decide."""
        delivery, display = self.delivery, self.seen.display
        changed = display_changed(self.books, display)
        if not display.volume or not (changed or display.amount):
            return "nothing"
        if delivery is None and (not changed or self.books.display is None):
            return "nothing"
        if delivery and delivery.origin == "test":
            return "nothing"
        if delivery and changed and (delivery.origin == "bridge" or not self.moved):
            return "sale"  # a totalizer that lags or stands still does not cancel it
        if self.moved or (self.surplus and not self.books.totals_stuck):
            return "sale" if self.counted_by() else "nothing"
        return self.verdict_without_totals()

    def verdict_without_totals(self) -> Verdict:
        if self.delivery is None:  # new figures, and no motor was seen to run
            return "doubt" if self.seen.watched else "sale"
        if self.delivery.running:  # a start wipes the display, so even the same figures are new
            return "sale"
        return "doubt" if self.seen.enabled or not self.seen.watched else "nothing"

    def counted_by(self) -> list[int]:
        """The nozzles whose totalizer moved by the display's volume or more, likeliest first."""
        enabled = self.delivery.nozzle if self.delivery else None
        return sorted(
            (n for n, surplus in self.surplus.items() if surplus > self.volume - self.step),
            key=lambda n: (self.surplus[n] >= self.volume + self.step, n != enabled),
        )

    def nozzle(self) -> int | None:
        if counted := self.counted_by():
            return counted[0]
        if self.books.model and self.books.model.nozzles == 1:
            return 1
        return self.delivery.nozzle if self.delivery else None

    def sale(self) -> Sale:
        delivery, nozzle = self.delivery, self.nozzle()
        # More fuel than the display shows, out of our sight: the display is of a later delivery.
        extra = sum(max(surplus, Decimal(0)) for surplus in self.surplus.values()) - self.volume
        if delivery and extra >= self.step and not self.seen.watched:
            delivery = None
        target = delivery.preset_volume if delivery else None
        return Sale(
            nozzle=nozzle,
            volume=self.volume,
            amount=self.settings.amount(self.seen.display.amount),
            price=self.price(nozzle, (delivery and delivery.prices) or self.seen.prices),
            authorized=delivery is not None and delivery.origin == "bridge",
            command_id=delivery.command_id if delivery else None,
            materials=[self.material(nozzle, self.volume, target)],
        )

    def price(self, nozzle: int | None, counts: tuple[int, ...]) -> Decimal | None:
        prices = [self.settings.price(count) for count in counts]
        if self.books.model and self.books.model.prices > self.books.model.nozzles:
            # 4.8 does not say which of a blender's prices goes with which digit. The amount does.
            amount, cent = self.settings.amount(self.seen.display.amount), self.settings.amount(1)
            fitting = {price for price in prices if abs(price * self.volume - amount) <= cent}
            return fitting.pop() if len(fitting) == 1 else None
        return None if nozzle is None else prices[nozzle - 1]

    def doubt(self, display: Display) -> InDoubt:
        return InDoubt(
            nozzle=self.nozzle(),
            volume=self.settings.volume(display.volume),
            amount=self.settings.amount(display.amount),
            command_id=self.command_id,
        )

    def material(self, nozzle: int | None, volume: Decimal, target: int | None = None) -> Material:
        settings = self.settings
        goal = None if target is None else settings.volume(target)
        return Material(settings.product(nozzle), volume, settings.volume_unit, goal)

    def add(
        self, totals: tuple[Decimal, ...] | None, nozzle: int | None
    ) -> tuple[Decimal, ...] | None:
        if totals is None or nozzle is None:
            return None  # start afresh from the next reading, or this sale would be counted twice
        return tuple(t + self.volume if n == nozzle else t for n, t in enumerate(totals, 1))

    def compare(self, books: Checkpoint, sold: bool) -> tuple[Checkpoint, list[Unaccounted]]:
        if self.seen.totals is None:
            return books, []
        if books.totals is None:
            return replace(books, totals=self.seen.totals), []
        totals, records = list(books.totals), []
        shortfall = None if sold else books.shortfall
        for nozzle, (read, due) in enumerate(zip(self.seen.totals, books.totals, strict=True), 1):
            if read - due >= self.step:
                materials = [self.material(nozzle, read - due)]
                records.append(Unaccounted(nozzle=nozzle, volume=read - due, materials=materials))
                totals[nozzle - 1] = read
            elif due - read >= self.step:
                if sold or self.seen.totals_may_lag:
                    shortfall = books.shortfall
                    continue
                shortfall = f"the totalizer of nozzle {nozzle} reads {read}; the records make {due}"
                totals[nozzle - 1] = read
        return replace(books, totals=tuple(totals), shortfall=shortfall), records
