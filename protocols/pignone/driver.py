"""The dispenser's driver: who may have fuel, and one method per command."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from decimal import Decimal
from typing import TypeVar

from msgspec.structs import astuple, replace

from protocols.contract import Driver, Host, Link
from protocols.declaration import Declaration, Table, Value
from protocols.errors import (
    CommandError,
    ContactLost,
    Failed,
    NoReply,
    NotStored,
    Rejected,
    Unknown,
    nothing_sent,
)
from protocols.pignone import schema, wire
from protocols.pignone.head import ATTEMPTS, Head
from protocols.pignone.ledger import Delivery
from protocols.pignone.permit import Permit, check_nozzle, make_permit
from protocols.pignone.pump import Pump
from protocols.pignone.schema import Authorize, OneNozzle, SetDiscount, SetPrices
from protocols.pignone.settings import Feature, Settings, to_count
from protocols.pignone.wire import Model, Order

T = TypeVar("T")
Figures = dict[str, list[Decimal]]


class Dispenser(Driver):
    def __init__(self, settings: Settings, link: Link, host: Host) -> None:
        self._settings = settings
        self._host = host
        self._head = Head(settings, link, host.give_way)
        self._pump = Pump(settings, self._head, host)
        #: Kept in memory only: a timer does not outlive a restart, so neither may this.
        self._permit: Permit | None = None
        #: The last report, and what it was made from. Most polls find nothing new.
        self._points: dict[str, Value] = {}
        self._alarms: dict[str, str] = {}
        self._basis: object = None

    def poll(self) -> float:
        with suppress(NotStored):  # it is tried again, and must not keep a stop from being held
            self._lapse_if_due()
        try:
            self._pump.observe()
            self._serve_caller()
        except NotStored:
            self._report()  # the head was read all the same
            raise
        self._report()
        return self._settings.poll_interval

    def authorize(self, args: Authorize) -> dict[str, bool]:
        pump = self._pump
        permit = make_permit(args, self._settings, self._host.command_id, self._now())
        with nothing_sent():
            self._lapse_if_due()
            if pump.books.waiting:
                raise Rejected("busy", "an authorization is waiting already; cancel it first")
            model = self._look(audit=True)
            self._check_ready()
            permit.check_fits(model)
            nozzle = permit.called_by(pump.seen)
            if not permit.price_holds(pump.seen, nozzle or permit.nozzle):
                raise Rejected("price_differs", "the head has another price; set_prices changes it")
            if nozzle is None:
                pump.commit(replace(pump.books, waiting=permit.command_id))
                self._permit = permit
        if nozzle is not None:
            self._enable(permit, model, nozzle)
        self._report()
        return {"enabled": nozzle is not None}

    def cancel(self, _: Table) -> None:
        if not self._pump.books.waiting:
            if self._pump.books.delivery:
                raise Rejected("busy", "the head is enabled already; only stop ends that")
            raise Rejected("not_authorized", "no authorization is waiting")
        with nothing_sent():
            self._lapse("cancelled")

    def stop(self, _: Table) -> None:
        self._pump.latch_stop()
        try:
            # A block is sent again only when the status has shown that it did not take.
            blocked = any(self._pump.block() for _ in range(ATTEMPTS))
            cause = "the head does not show the block"
        except (ContactLost, Failed) as error:
            blocked, cause = False, str(error)
        if not blocked:
            raise Unknown("unconfirmed", f"the stop is held and will be sent again: {cause}")

    def unblock(self, _: Table) -> None:
        pump = self._pump
        with nothing_sent():
            self._lapse_if_due()
            if not pump.books.stopped:
                self._look()
        if not pump.books.stopped:
            return
        # On a garbled line the block would go, and no poll could tell. Silence is another matter:
        # a four-wire head that lost power answers nothing but the initialization.
        with nothing_sent(), suppress(NoReply):
            self._head.status(engaged=True)
        # Not by an enable (5.1): that would start fuel if the block were already gone.
        try:
            pump.adopt(self._head.initialize())
            if self._head.status(engaged=False).blocked:
                raise Failed("still_blocked", "the head stays blocked")
            pump.commit(replace(pump.books, stopped=False))
        except (ContactLost, NotStored) as error:
            raise Unknown("unconfirmed", f"the stop still holds: {error}") from None
        self._shows(lambda: True)

    def reset(self, _: Table) -> None:
        with nothing_sent():
            self._pump.observe()
        self._check_not_stopped()
        try:
            self._pump.adopt(self._head.initialize())
            self._pump.observe()
        except (ContactLost, NotStored) as error:
            raise Unknown("unconfirmed", f"the reset could not be checked: {error}") from None
        self._report()
        if self._pump.seen.status.error is not None:
            raise Failed("head_error", "the head still reports an error")

    def pause(self, _: Table) -> None:
        self._need("pause")
        pump = self._pump
        if pump.books.delivery is None:
            raise Rejected("not_fuelling", "no delivery is under way")
        with nothing_sent():
            self._head.status(engaged=True)  # an adapter's echo can pass for all but this reply
        pump.set_paused(True)  # first, or a restart would take the halt for the end
        try:
            acknowledged = self._head.order(Order.HALT)
        except Failed:
            pump.set_paused(False)
            raise
        self._confirm(acknowledged, lambda: not pump.seen.status.contactor)

    def resume(self, _: Table) -> None:
        self._need("pause")
        pump = self._pump
        self._look()
        self._check_not_stopped()
        if not (pump.books.delivery and pump.books.delivery.paused):
            raise Rejected("not_paused", "no delivery is paused")
        self._confirm(self._head.order(Order.RESUME), lambda: pump.seen.status.contactor)
        pump.set_paused(False)

    def set_prices(self, args: SetPrices) -> Figures:
        given = args.prices if isinstance(args.prices, dict) else _numbered(args.prices)
        counts = {n: self._price_count(f"price {n}", price) for n, price in given.items()}
        model = self._look_for_pricing()
        current = _numbered(self._pump.seen.prices)
        whole = isinstance(args.prices, dict) or len(counts) == model.prices
        if not (counts and whole and counts.keys() <= current.keys()):
            raise Rejected("bad_arguments", f"this head has prices 1 to {model.prices}")
        wanted = tuple((current | counts).values())
        self._head.execute(wire.set_prices(self._head.address, model, wanted))
        return self._expect_prices(model, wanted)

    def set_discount(self, args: SetDiscount) -> Figures:
        self._need("discount")
        count = 0 if args.price.is_zero() else self._price_count("price", args.price)
        model = self._look_for_pricing()
        if model.prices > 1:
            raise Rejected("unsupported", "a discount names no product, so it needs a head of one")
        acknowledged = self._head.execute(wire.set_discount(self._head.address, count))
        if not count:  # 5.9: the stored price returns, and only the head knows it
            self._confirm(acknowledged, lambda: False)
        return self._expect_prices(model, (count,) if count else None)

    def read_totals(self, _: Table) -> Figures:
        pump = self._pump
        pump.ask_for_totals()
        self._look(audit=True)
        if not pump.balanced:
            raise Rejected("busy", "totals are read from a head at rest")
        if not pump.seen.total_volumes:
            raise Failed("no_totals", "the head does not answer for totals; old firmware has none")
        return {
            "volumes": [self._settings.total_volume(count) for count in pump.seen.total_volumes],
            "amounts": [self._settings.amount(count) for count in pump.seen.total_amounts],
        }

    def block_nozzle(self, args: OneNozzle) -> None:
        self._lock(args.nozzle, True)

    def unblock_nozzle(self, args: OneNozzle) -> None:
        self._lock(args.nozzle, False)

    def _lock(self, nozzle: int, locked: bool) -> None:
        self._need("nozzle_block")
        model, seen = self._look(), self._pump.seen
        check_nozzle(nozzle, model)
        acknowledged = self._head.execute(wire.block_nozzle(self._head.address, nozzle, locked))
        self._pump.recheck_nozzles()
        self._confirm(
            acknowledged, lambda: model.nozzles > 1 and seen.nozzles[nozzle - 1].blocked == locked
        )

    def _serve_caller(self) -> None:
        """Enable a lifted nozzle, if a waiting authorization or `auto_authorize` covers it."""
        pump, permit = self._pump, self._permit
        if permit is None and self._settings.auto_authorize and not pump.left_out:
            permit = Permit()
        if permit is None or pump.books.delivery or not permit.called_by(pump.seen):
            return
        # Whatever the head makes of it shows in the records: a sale, or `lapsed`.
        with suppress(CommandError):
            self._check_free()
            pump.observe(audit=True)
            self._check_ready()
            nozzle, model = permit.called_by(pump.seen), pump.books.model
            in_time = self._now() < permit.lapses
            if model and nozzle and in_time and permit.price_holds(pump.seen, nozzle):
                self._enable(permit, model, nozzle)

    def _enable(self, permit: Permit, model: Model, nozzle: int) -> None:
        """A preset goes out only now, because no command takes one back from the head."""
        pump = self._pump
        delivery = Delivery(
            origin="bridge",
            nozzle=nozzle,
            prices=pump.seen.prices,
            command_id=permit.command_id,
            preset_amount=permit.amount,
            preset_volume=permit.volume,
        )
        with nothing_sent():
            pump.open(delivery)
        self._permit = None
        preset = permit.preset(self._head.address, model, nozzle)
        if preset and not self._head.execute(preset):
            raise Failed("no_reply", "the head did not confirm the preset, so it was not enabled")
        if self._host.stop_waiting:
            raise Failed("stopped", "a stop arrived first, so the head was not enabled")
        pump.starting = acknowledged = self._head.order(Order.ENABLE)
        self._confirm(acknowledged, lambda: pump.seen.status.contactor)

    def _lapse_if_due(self) -> None:
        books, permit = self._pump.books, self._permit
        if not books.waiting:
            return
        if books.stopped:
            self._lapse("stopped")
        elif permit is None:
            self._lapse("restart")
        elif self._now() >= permit.lapses:
            self._lapse("timeout")

    def _lapse(self, reason: schema.LapseReason) -> None:
        books = self._pump.books
        assert books.waiting
        lapsed = schema.Lapsed(command_id=books.waiting, reason=reason)
        self._pump.commit(replace(books, waiting=None), lapsed)
        self._permit = None

    def _look(self, audit: bool = False) -> Model:
        """Decide on what the head says now, never on the last poll."""
        with nothing_sent():
            self._pump.observe(audit)
        self._report()
        if self._pump.books.model is None:
            self._check_free()
            raise Rejected("offline", "the head has not been initialized yet")
        return self._pump.books.model

    def _look_for_pricing(self) -> Model:
        model = self._look(audit=True)
        if self._pump.seen.status.nozzle_out:  # 5.6: prices change only with the nozzle in
            raise Rejected("nozzle_out", "hang up the nozzle, then set prices")
        if not self._pump.balanced:
            raise Rejected("busy", "prices are set on a head at rest and without an error")
        return model

    def _check_not_stopped(self) -> None:
        if self._pump.books.stopped or self._host.stop_waiting:
            raise Rejected("stopped", "the head is stopped; only unblock lifts that")

    def _check_free(self) -> None:
        self._check_not_stopped()
        status = self._pump.seen.status
        if status.error is not None:
            raise Rejected("head_error", "the head reports an error; reset clears it")
        if status.testing or status.price_change:
            raise Rejected("busy", "somebody is testing the head or changing its price")
        if not self._host.has_room:
            raise Rejected("outbox_full", "the outbox is full, so no delivery is started")

    def _check_ready(self) -> None:
        self._check_free()
        if not self._pump.balanced:
            raise Rejected("busy", "a delivery is under way")

    def _need(self, feature: Feature) -> None:
        if feature not in self._settings.features:
            raise Rejected(
                "unsupported",
                f'standard firmware lacks this; if this head has it, add "{feature}" to features',
            )

    def _shows(self, effect: Callable[[], bool]) -> bool:
        try:
            self._pump.observe()
        except (ContactLost, NotStored):
            return False
        self._report()
        return effect()

    def _confirm(self, acknowledged: bool, effect: Callable[[], bool]) -> None:
        """After a lost acknowledgement, look for the effect. The command is not sent again."""
        if not self._shows(effect) and not acknowledged:
            raise Unknown("unconfirmed", "the head neither acknowledged this nor shows its effect")

    def _expect_prices(self, model: Model, wanted: tuple[int, ...] | None) -> Figures:
        try:
            self._pump.seen.prices = found = self._head.prices(model)
        except ContactLost as error:
            raise Unknown("unconfirmed", f"the prices could not be read back: {error}") from None
        self._report()
        prices = [self._settings.price(count) for count in found]
        if wanted not in (None, found):
            raise Failed("prices_differ", f"the head has {', '.join(map(str, prices))}")
        return {"prices": prices}

    def _price_count(self, name: str, price: Decimal) -> int:
        return to_count(name, price, self._settings.price_decimals, wire.PRICE_DIGITS)

    def _now(self) -> float:
        return self._host.clock.monotonic()

    def _report(self) -> None:
        pump = self._pump
        authorized = pump.starting or self._permit is not None
        if (basis := (astuple(pump.seen), pump.books, authorized)) != self._basis:
            self._basis = basis
            self._points = pump.seen.points(self._settings, pump.books, authorized)
            self._alarms = pump.seen.alarms(pump.books)
        self._host.report(self._points, self._alarms)


def _numbered(items: Iterable[T]) -> dict[str, T]:
    return {str(n): item for n, item in enumerate(items, 1)}


DECLARATION = Declaration(
    name="pignone",
    settings=Settings,
    driver=Dispenser,
    links=("serial",),
    baud=2400,
    parity="odd",
    address_key="address",
    points=schema.points,
    record_points=schema.record_points,
    events=schema.EVENTS,
    commands=schema.COMMANDS,
)
