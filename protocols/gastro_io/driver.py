"""Polls one dosing device for its bookings, and gives it credits and configuration."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal

from protocols.contract import Driver, Host, Link
from protocols.declaration import Declaration
from protocols.errors import ContactLost, Failed, NotStored, Rejected, Unknown, nothing_sent
from protocols.gastro_io import elements, schema
from protocols.gastro_io.dialogue import Dialogue
from protocols.gastro_io.ledger import Ledger
from protocols.gastro_io.pace import Pace
from protocols.gastro_io.settings import Settings, check

POLL_ATTEMPTS = 3
COMMAND_ATTEMPTS = 6
#: Seconds from the start of a poll or a command, after which none of its frames goes out.
POLL_WITHIN = 2.5
COMMAND_WITHIN = 5.0
RUNNING_FOR = 2.0  # a device tells of a pour only afterwards, so `running` means "just now"


class DosingDevice(Driver):
    def __init__(self, settings: Settings, link: Link, host: Host) -> None:
        self._settings = settings
        self._link = link
        self._host = host
        self._now = host.clock.monotonic
        self._ledger = Ledger(settings, host)
        self._pace = Pace(settings, self._ledger.recalled_full_turns)
        self._dialogue = Dialogue(settings, link, host, self._pace)
        self._silent = False
        self._running_until = 0.0

    def poll(self) -> float:
        began = self._now()
        self._ledger.store()
        if wait := self._dialogue.held_for:
            return wait
        has_room = self._host.has_room
        if not (has_room or self._settings.use_nx):
            raise NotStored("the outbox is full, and a poll without Nx would take bookings")
        answer = self._ask(b"", 1 if self._silent else POLL_ATTEMPTS, began + POLL_WITHIN)
        if answer and not has_room:
            self._ledger.stay()
            self._report()
        elif self._take(answer):
            return 0.0
        return self._settings.poll_interval

    def close(self) -> None:
        self._ledger.close()

    def credit(self, args: schema.Credit) -> None:
        if (args.product is None) == (args.channel is None):
            raise Rejected("bad_arguments", "give exactly one of product and channel")
        item = elements.Item(
            kind="credit",
            waiter=args.waiter,
            table=args.table,
            product=args.product,
            channel=args.channel,
            quantity=Decimal(args.quantity),
        )
        deadline = self._prepare()
        if self._host.stop_waiting:
            raise Rejected("stopped", "a later clear_credits overtook it")
        self._send(elements.write(item), deadline)

    def clear_credits(self, _: object) -> None:
        self._send(f"{elements.CLEAR};", self._prepare())

    def read_config(self, args: schema.ReadConfig) -> dict[str, str]:
        data = self._settings.encode("data", args.data)
        try:
            answer = self._dialogue.read_config(data, POLL_ATTEMPTS, self._deadline())
        except ContactLost as error:
            raise Failed("no_reply", str(error)) from None
        return {"data": self._settings.decode(answer)}

    def write_config(self, args: schema.WriteConfig) -> dict[str, str]:
        data = self._settings.encode("data", args.data)
        deadline = self._prepare()
        with self._may_act():
            return {"data": self._settings.decode(self._dialogue.write_config(data, deadline))}

    def _deadline(self) -> float:
        """The time after which no frame of the running command may arrive."""
        on_its_way = 0.0 if self._link.byte_time else self._settings.max_delay
        return self._now() + min(COMMAND_WITHIN + on_its_way, self._host.time_left)

    def _prepare(self) -> float:
        """Poll between two silences. Returns the command's deadline.

        The poll ends any open turn, and with the first silence leaves no doubt which Nx the device
        has: it will not take the command for a repeat. The second keeps a late copy of the poll
        from coming between the command and a repeat, which would then be taken for new.
        """
        deadline = self._deadline()
        expires = self._now() + self._host.time_left
        last_poll = min(expires, self._now() + COMMAND_WITHIN)
        with nothing_sent():
            try:
                self._dialogue.settle()
                self._take(self._ask(b"", COMMAND_ATTEMPTS, last_poll))
                self._dialogue.settle()
            except ContactLost as error:
                if self._now() <= expires:
                    raise
                # The tries were cut short, so the device may well be there.
                why = f"its time ran out in the poll before it: {error}"
                raise Rejected("expired", why) from None
        return deadline

    def _send(self, text: str, deadline: float) -> None:
        """Without an answer, a plain poll ends the turn: the text is never sent later."""
        attempts = COMMAND_ATTEMPTS if self._settings.repeat_commands else 1
        with self._may_act():
            answer = self._ask(text.encode("ascii"), attempts, deadline)
        with suppress(NotStored):  # the command is done; no turn begins until these are stored
            self._take(answer)

    @contextmanager
    def _may_act(self) -> Iterator[None]:
        try:
            yield
        except ContactLost as error:
            self._link.close()  # a frame that is stuck in a buffer must not go out late
            raise Unknown("unconfirmed", f"the device may have acted: {error}") from None
        except NotStored as error:  # a turn that cannot be noted is not begun
            raise Rejected("store_failed", str(error)) from None

    def _ask(self, data: bytes, attempts: int, deadline: float) -> bytes:
        turn = self._ledger.begin(self._pace.full_turns)
        try:
            answer = self._dialogue.take_turn(turn, data, attempts, deadline)
        except ContactLost:
            if not (self._settings.use_nx or self._silent):
                self._ledger.doubt("answer_lost")
            self._silent = True
            raise
        self._silent = False
        return answer

    def _take(self, answer: bytes) -> bool:
        """End the turn. True if it brought records, and so the device may have more."""
        if brought := self._ledger.end(answer):
            self._running_until = self._now() + RUNNING_FOR
            self._ledger.store()
        self._report()
        return brought

    def _report(self) -> None:
        points = self._ledger.points()
        points["activity"] = "running" if self._now() < self._running_until else "idle"
        points["retries"] = self._dialogue.retries
        points["late_copies"] = self._pace.late_copies
        self._host.report(points, {})


DECLARATION = Declaration(
    name="gastro-io",
    settings=Settings,
    check=check,
    driver=DosingDevice,
    links=("udp", "serial"),
    port=18500,
    bauds=(1200, 2400, 4800, 9600),
    address_key="address",
    points=schema.points,
    record_points=schema.record_points,
    events=schema.EVENTS,
    commands=schema.COMMANDS,
)
