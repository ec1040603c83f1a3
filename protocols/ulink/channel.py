"""Wake-up, request and answer on TCP and on serial.

An answer may take 5 s, and a result at 300 baud takes 20. So each exchange is a generator that
yields while it waits, and its caller can hand the thread back and go on later.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import suppress
from typing import TypeVar

from protocols.contract import Clock, Link
from protocols.errors import BadReply, ContactLost, LinkDown, NoReply
from protocols.exchange import expect
from protocols.ulink import messages, wire
from protocols.ulink.blocks import Block, Layout
from protocols.ulink.ledger import Ledger
from protocols.ulink.messages import Answer, Request
from protocols.ulink.settings import Settings
from protocols.ulink.status import Status
from protocols.ulink.window import Window
from protocols.ulink.wire import Ack, Call, Damaged, Frame, Message

T = TypeVar("T")
Talk = Generator[None, None, T]

LISTEN = 0.25  # seconds between two yields
LONGEST_FRAME = 60.0  # seconds for which a frame that keeps coming is waited for
LATE_RECORD = 30.0  # seconds for which a silent connection is kept if it owes a record
LATE_REPLY = 20.0  # seconds past `reply_timeout` in which a command's reply still counts
BLOCK_RETRIES = 4  # "Response to non-recoverable errors"
MAX_FRAMES = 200  # heard in one go, repeats included


class TooLate(Exception):
    """A command's time ran out before its request, or the rest of it, could be sent."""

    def __init__(self, begun: bool) -> None:
        super().__init__(f"its time ran out {'while' if begun else 'before'} it was sent")
        self.begun = begun


class Channel(ABC):
    def __init__(self, settings: Settings, link: Link, clock: Clock, ledger: Ledger) -> None:
        self._settings = settings
        self._link = link
        self._clock = clock
        self._ledger = ledger
        self._layout: Layout | None = settings.layout if link.byte_time else None
        #: How many whole copies of the last request may have reached the plant.
        self.copies = 0
        #: Serial: the last request or its answer was given up because its blocks failed the check.
        self.garbled = False
        #: TCP: a command whose reply is overdue and may still come, and since when.
        self.overdue: Request | None = None
        self.overdue_since = 0.0
        #: TCP: the last such command whose reply did come, with that reply.
        self.late: tuple[Request, Answer] | None = None
        self._bytes_heard = 0
        self._heard = b""
        self._awake = False
        self._deadline = self._latest = 0.0

    @property
    def is_awake(self) -> bool:
        """False once the link is lost."""
        return self._awake

    @abstractmethod
    def wake(self) -> Talk[Status]:
        """Whatever the plant sends after its answer to this is about later requests."""

    @abstractmethod
    def ask(
        self, request: Request, window: Window | None = None, once: bool = False
    ) -> Talk[Answer]:
        """Records go to the ledger as they come. Raises `ContactLost` if there is no answer.

        With `once`, a second whole copy goes out only if the plant has refused the first.
        """

    def announce(self, request: Request) -> None:  # noqa: B027
        """Call before the ledger is told to expect the record that this asks for."""

    def close(self) -> None:  # noqa: B027
        """The last call before a clean stop."""

    def hang_up(self) -> None:
        """A reply need not name its ticket. Only on a new connection is an overdue one harmless."""
        self.idle()
        self._link_lost()
        self._link.close()

    def idle(self) -> None:
        if self._awake:
            self._awake = False
            with suppress(ContactLost):
                self._send(Call(self._settings.plant, wake=False).encode())

    def _call(self) -> Talk[Status | None]:
        self._bytes_heard = 0
        self._send(Call(self._settings.plant).encode())
        while frame := (yield from self._next()):
            if isinstance(frame, Ack):
                self._awake = True
                return Status.of(frame.status)
            if self._layout and frame == Call(self._settings.plant):
                raise BadReply(
                    "the wake-up came back as an echo; "
                    "if the adapter hears itself, set local_echo = true on the line"
                )
        return None

    def _no_wake_up(self, suspects: str) -> ContactLost:
        if self._bytes_heard > 1:  # one may be the CR that ended the answer before
            return BadReply(f"bad reply to the wake-up; check {suspects}")
        return NoReply(f"no answer to the wake-up; check the device's plant code, {suspects}")

    def _send(self, frame: bytes) -> None:
        """And start the wait for its answer."""
        try:
            self._link.send(frame)
        except LinkDown:
            self._link_lost()
            raise
        self._wait(self._settings.reply_timeout + len(frame) * self._link.byte_time)

    def _wait(self, seconds: float) -> None:
        self._deadline = self._clock.monotonic() + seconds
        self._latest = self._deadline + LONGEST_FRAME

    def _next(self) -> Talk[Frame | None]:
        """None once the time is up. What arrived while the thread was away still counts."""
        while True:
            self._ledger.check_memory()
            frame, self._heard = wire.scan(self._heard, self._layout)
            if frame:
                return frame
            if not self._deadline:
                return None
            yield
            expect(self._link, wire.worth_waiting_for(self._heard))
            left = self._deadline - self._clock.monotonic()
            under_way = self._receive(min(max(left, 0), LISTEN)) and self._amid_frame()
            now = self._clock.monotonic()
            if under_way and now < self._latest:
                self._deadline = max(self._deadline, now + self._settings.reply_timeout)
            elif left <= 0:
                self._deadline = 0.0

    def _amid_frame(self) -> bool:
        frame, kept = wire.scan(self._heard, self._layout)
        return frame is None and len(kept) > 1

    def _receive(self, timeout: float) -> bool:
        try:
            chunk = self._link.receive(timeout)
        except LinkDown:
            self._link_lost()
            raise
        self._heard += chunk
        self._bytes_heard += len(chunk)
        return bool(chunk)

    def _link_lost(self) -> None:
        self._heard, self._awake, self.overdue = b"", False, None


class TcpChannel(Channel):
    """A record leaves the plant as it is sent, so nothing that arrives is ever discarded."""

    _owed_until = 0.0
    #: A record was asked for since the overdue command, so a reply may be about that.
    _asked_since = False

    def wake(self) -> Talk[Status]:
        try:
            yield from self._catch_up()
            if self.overdue and self._clock.monotonic() > self.overdue_since + LATE_REPLY:
                self.hang_up()
            status = yield from self._call()
        except LinkDown:  # some plants close the connection after each idle
            yield
            status = yield from self._call()
        if status is None:
            if self._clock.monotonic() >= self._owed_until and not self.overdue:
                self._link_lost()
                self._link.close()
            raise self._no_wake_up("the host and the port")
        self._owed_until = 0.0
        return status

    def ask(
        self, request: Request, window: Window | None = None, once: bool = False
    ) -> Talk[Answer]:
        self.copies = 0
        if window and window.left <= 0:  # the commit before this can take seconds
            raise TooLate(begun=False)
        self.copies, self._asked_since = 1, True
        if request.data:
            self._owed_until = self._clock.monotonic() + LATE_RECORD
        self._send(Message(request.text).encode())
        while frame := (yield from self._next()):
            if answer := answer_in(frame, request):
                self._owed_until = 0.0
                return answer
        if not (request.data or request.text.startswith(messages.SYNC)):
            self.overdue, self.overdue_since = request, self._clock.monotonic()
            self._asked_since = False
        raise NoReply("the plant did not answer")

    def _catch_up(self) -> Talk[None]:
        """Read before writing: a write to a closed connection would take a late record with it."""
        for _ in range(MAX_FRAMES):
            self._wait(0)
            if (yield from self._next()) is None:
                break

    def _next(self) -> Talk[Frame | None]:
        while (frame := (yield from super()._next())) and self._keep(frame):
            pass
        return frame

    def _keep(self, frame: Frame) -> bool:
        """True for a reply that may be the overdue one, and so can answer nothing else."""
        if isinstance(frame, Damaged):
            self._ledger.keep_fragment(frame.text)
        if not isinstance(frame, Message):
            return False
        self._ledger.keep(frame.text)
        if not (self.overdue and (answer := self.overdue.answered_by(frame.text))):
            return False
        if not self._asked_since or (answer.ok and answer.named):
            self.late, self.overdue = (self.overdue, answer), None
        return True

    def _link_lost(self) -> None:
        while True:
            frame, self._heard = wire.scan(self._heard)
            if frame is None:
                break
            self._keep(frame)
        self._ledger.keep_fragment(wire.unfinished(self._heard))
        super()._link_lost()


class SerialChannel(Channel):
    """Each block is acknowledged, and the last one of a record only once that is on disk."""

    #: A block of the answer was damaged, or was taken and never became part of a whole message.
    _dropped = False

    def wake(self) -> Talk[Status]:
        for _ in range(2):
            self._forget()
            self._awake = True  # even if its ACK is lost, and then it must be sent to sleep
            if status := (yield from self._call()):
                return status
        raise self._no_wake_up("the speed and the wiring")

    def ask(
        self, request: Request, window: Window | None = None, once: bool = False
    ) -> Talk[Answer]:
        self.copies, self.garbled, self._dropped = 0, False, False
        frames = self._settings.layout.split(request.text)
        for n, frame in enumerate(frames, 1):
            response = yield from self._hand_over(frame, n == 1, n == len(frames), window, once)
            if response and (answer := answer_in(response, request)):
                return answer
        return (yield from self._take_answer(request, response))

    def _hand_over(
        self, frame: bytes, first: bool, last: bool, window: Window | None, once: bool
    ) -> Talk[Frame | None]:
        """Returns its ACK, a NAK that no repeat will mend, or the first block of the answer.

        None if it is a whole message that may have arrived, and that must go only `once`.
        """
        naks = 0
        for tries in range(1 + BLOCK_RETRIES):
            if window:
                # At 300 baud a long ticket takes over 30 s, so only `expires` binds later blocks.
                left = window.left if first else window.until_expiry
                if left <= len(frame) * self._link.byte_time:
                    raise TooLate(begun=tries > 0 or not first)
            self._forget()
            self.copies += last
            self._send(frame)
            response = yield from self._next()
            if isinstance(response, Ack):
                if response.good or response.status.upper() not in "AR":
                    return response
                self.copies -= last
                naks += 1
            elif last and isinstance(response, Block | Damaged):  # its ACK was lost
                return response
            elif first and last and once:  # a plant need not know a repeated block for one
                return None
        self.garbled = naks > BLOCK_RETRIES
        raise BadReply(
            f"a block was not taken in {1 + BLOCK_RETRIES} tries; "
            "check the wiring and the device's block and CRC settings"
        )

    def _take_answer(self, request: Request, response: Frame | None) -> Talk[Answer]:
        """Data is followed by a Success Reply, which says that the plant has let go of it."""
        data: Answer | None = None
        for text in self._messages(None if isinstance(response, Ack) else response):
            if text is None:
                yield
            elif answer := request.answered_by(text):
                if answer.data is not None:
                    data = answer
                    continue
                if answer.ok and request.data not in ((), (messages.STOCK,)):
                    self._let_go(request, data)
                return data or answer
        if data:
            return data
        raise NoReply("the plant did not answer")

    def _let_go(self, request: Request, data: Answer | None) -> None:
        """An ACK names no block, so a plant can take a repeated one for that of its next block."""
        if data and data.data:
            self._ledger.confirm(data.data)
        elif self._dropped:
            self._ledger.doubt("result" if request.data == messages.RESULTS else "delivery")

    def _messages(self, frame: Frame | None) -> Generator[bytes | None, None, None]:
        """The plant's messages until it falls silent, and None for each moment of waiting."""
        layout = self._settings.layout
        parts: list[bytes] = []
        previous: Block | None = None
        silences = faults = damaged = 0
        for _ in range(MAX_FRAMES):
            frame = frame or (yield from self._next())
            whole, first, awaited = None, layout.number(0), layout.number(len(parts))
            if isinstance(frame, Block) and frame == previous:  # our ACK was lost
                self._send(Ack("A").encode())
            elif isinstance(frame, Block) and frame.number in (awaited, first):
                # A plant may begin its message again, and not only repeat a block.
                self._dropped |= frame.number != awaited
                parts = [*parts, frame.text] if frame.number == awaited else [frame.text]
                previous, silences, faults, damaged = frame, 0, 0, 0
                if frame.last:
                    whole, parts = b"".join(parts), []
                    if not self._ledger.keep(whole, held=True):
                        return
                self._send(Ack("A").encode())
            elif not isinstance(frame, Ack | Call):
                silences, faults = silences + (frame is None), faults + 1
                damaged += isinstance(frame, Damaged)
                self._dropped |= frame is not None
                if silences > 1 or faults > BLOCK_RETRIES:
                    self.garbled = damaged > 1
                    return
                self._forget()
                self._send(Ack("P" if isinstance(frame, Block) else "R", good=False).encode())
            frame = None
            if whole is not None:
                yield whole

    def _forget(self) -> None:
        """Safe on serial, where the plant keeps a record until we acknowledge it."""
        self._heard = b""
        self._link.discard()


def answer_in(frame: Frame, request: Request) -> Answer | None:
    if isinstance(frame, Message):
        return request.answered_by(frame.text)
    if not isinstance(frame, Ack):
        return None
    status = Status.of(frame.status)
    if not frame.good:
        return Answer(Status("R", status.results_pending) if status.code == "A" else status)
    # "Return batch results query": with none to report, an ACK in upper case is all that comes.
    none_left = request.data == messages.RESULTS and not status.results_pending
    return Answer(Status("A"), ok=True) if none_left else None
