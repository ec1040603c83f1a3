"""The conversation with one head: what may be asked again, and what is sent only once."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from protocols.contract import Link
from protocols.errors import BadReply, ContactLost, Failed, NoReply
from protocols.exchange import exchange
from protocols.pignone import wire
from protocols.pignone.settings import Settings
from protocols.pignone.wire import Display, Message, Model, Nozzle, Order, Request, Status

T = TypeVar("T")

ATTEMPTS = 3
PROBE_TIMEOUT = 0.1  # twice the response time of 2.1


class Head:
    def __init__(self, settings: Settings, link: Link, give_way: Callable[[], None]) -> None:
        self.address = settings.address
        self._settings = settings
        self._link = link
        self._give_way = give_way

    def initialize(self) -> Model:
        """3: this also lifts a block and clears an error."""
        return self._ask(wire.initialize(self.address), wire.decode_model)

    def probe(self) -> Model:
        """Initialize a silent head, at little cost to its neighbours if it stays silent."""
        return self._ask(wire.initialize(self.address), wire.decode_model, 1, PROBE_TIMEOUT)

    def status(self, engaged: bool, attempts: int = ATTEMPTS) -> Status:
        """4.1, 4.2: the same byte either way, but the request switches the green or red light."""
        what = Request.STATUS_2 if engaged else Request.STATUS_1
        return self.read(what, wire.decode_status, attempts)

    def nozzles(self, model: Model) -> tuple[Nozzle, ...]:
        what = Request.STATUS_3 if model.nozzles <= 4 else Request.STATUS_4
        return self.read(what, wire.decode_nozzles)[: model.nozzles]

    def delivery(self) -> tuple[Display, Status]:
        return self.read(Request.DELIVERY, wire.decode_delivery)

    def prices(self, model: Model) -> tuple[int, ...]:
        return self.read(wire.price_codes(model)[0], wire.decode_prices)[: model.prices]

    def total_volumes(self, model: Model) -> tuple[int, ...] | None:
        what = Request.TOTAL_VOLUME if model.nozzles == 1 else Request.TOTAL_VOLUMES
        return self.read_optional(what, lambda data: wire.decode_totals(data)[: model.nozzles])

    def total_amounts(self, model: Model) -> tuple[int, ...] | None:
        what = Request.TOTAL_AMOUNT if model.nozzles == 1 else Request.TOTAL_AMOUNTS
        reverse = model.nozzles == 1 and self._settings.amount_total_low_byte_first
        return self.read_optional(
            what, lambda data: wire.decode_totals(data, reverse)[: model.nozzles]
        )

    def read(self, what: Request, decode: Callable[[bytes], T], attempts: int = ATTEMPTS) -> T:
        return self._ask(wire.request(self.address, what), decode, attempts)

    def read_optional(self, what: Request, decode: Callable[[bytes], T]) -> T | None:
        """None if no good answer comes: firmware that lacks a request stays silent on it."""
        try:
            return self.read(what, decode)
        except (NoReply, BadReply):
            return None

    def order(self, order: Order) -> bool:
        return self.execute(wire.command(self.address, order))

    def execute(self, command: Message) -> bool:
        """Send a command and have it executed. True if the head acknowledged that.

        The command may be repeated, because it does nothing by itself (5.17). The execution goes
        out once: after False the outcome is open, and only the status can tell.
        """
        try:
            self._retry(partial(self._exchange, command, bytes, self._settings.reply_timeout))
        except ContactLost as error:
            raise Failed("no_reply", f"the head did not take the command: {error}") from None
        try:
            self._exchange(wire.execute(self.address), bytes, self._settings.reply_timeout)
        except ContactLost:
            return False
        return True

    def _ask(
        self,
        message: Message,
        decode: Callable[[bytes], T],
        attempts: int = ATTEMPTS,
        timeout: float | None = None,
    ) -> T:
        def attempt() -> T:
            self._give_way()
            return self._exchange(message, decode, timeout or self._settings.reply_timeout)

        return self._retry(attempt, attempts)

    @staticmethod
    def _retry(attempt: Callable[[], T], attempts: int = ATTEMPTS) -> T:
        """`NoReply` comes out only if every attempt met silence."""
        garbled = None
        for left in reversed(range(attempts)):
            try:
                return attempt()
            except BadReply as error:
                garbled = error
            except NoReply:
                if not left and garbled is None:
                    raise
        assert garbled is not None
        raise garbled

    def _exchange(self, message: Message, decode: Callable[[bytes], T], timeout: float) -> T:
        def read(received: bytes) -> T | None:
            data = message.read(received)
            return None if data is None else decode(data)

        return exchange(self._link, message.frame, read, timeout)
