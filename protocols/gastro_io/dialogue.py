"""Gets the answer to a request, over a link that may lose, damage, double and delay frames.

Nx is one bit, so a frame from two turns ago looks like one of this turn. A serial line keeps frames
in order, and that is enough. Against datagrams that overtake each other there are two guards. Each
turn has a new socket, which old answers do not reach. And if a copy of a request may still be on
its way, Nx is held until that copy would have arrived, so that the device takes it for a repeat.
What arrives after a turn's answer tells `Pace` how likely such copies are.

Every frame of the device goes to the `Inbox`, from which the driver takes the answers.
"""

from collections.abc import Callable

from protocols.contract import Host, Link
from protocols.errors import BadReply, LinkDown, NoReply, Rejected
from protocols.exchange import QUIET, expect
from protocols.gastro_io import wire
from protocols.gastro_io.inbox import Inbox
from protocols.gastro_io.pace import Pace
from protocols.gastro_io.settings import Settings
from protocols.gastro_io.wire import Code, Frame

LONGEST_FRAME = 2.5  # seconds, at 1200 baud; a line that babbles on is not waited for
ONLY_CHANCE = 3  # times `reply_timeout`, for a request that cannot be repeated
MAX_STRAGGLERS = 64  # datagrams or chunks read at a time; a peer that floods is not waited for


class Dialogue:
    def __init__(self, settings: Settings, link: Link, host: Host, pace: Pace) -> None:
        self.retries = 0
        self._settings = settings
        self._link = link
        self._host = host
        self._pace = pace
        self._now = host.clock.monotonic
        self._device = wire.device(settings.address)
        self._datagrams = not link.byte_time
        self.inbox = Inbox(self._now, self._datagrams, settings.always_hold or not self._datagrams)
        self._turn = 0
        self._requests_in_turn = 0
        #: The answer that ended the turn on this socket, and how many more its repeats may bring.
        self._answer: Frame | None = None
        self._answers_owed = 0
        self._listened_on = False
        self._echoes = False
        self._held_until = 0.0
        self._last_sent = self._now()  # for all that is known, by a process that was just killed
        self._hold()

    @property
    def held_for(self) -> float:
        """Seconds until a new turn may begin."""
        return max(self._held_until - self._now(), 0.0)

    def settle(self) -> None:
        """Wait until no copy of any request so far can be on its way."""
        self._hold()
        while wait := self.held_for:
            if datagram := self._link.receive(wait):
                self._judge(self._overhear(wire.Reader().feed(datagram)), late=self._listened_on)

    def listen(self, seconds: float) -> None:
        """Send nothing, and hear what others do."""
        self._stragglers(seconds)

    def take_turn(
        self, turn: int, data: bytes, attempts: int | None, deadline: float, with_nx: bool
    ) -> bool:
        """Poll, or send `data` if there is any. Returns whether the answer had Nx."""
        nx = wire.nx(turn) if with_nx else b""
        request = Frame(Code.SO if data else Code.SI, self._device, nx + data)
        if turn != self._turn or self._answer:
            self._start_afresh()
            self._turn, self._requests_in_turn = turn, 0

        def answers(frame: Frame) -> bool:
            if frame == request or frame.is_poll or frame.code not in (Code.SO, Code.SI):
                return False
            return wire.split(frame.body)[0] in (wire.ANSWER_NX[nx], b"") or not nx

        self._echoes = False
        answer = self._ask(request, answers, attempts, deadline)
        numbered = bool(wire.split(answer.body)[0])
        if self._datagrams:
            heard = self._listen_on(answer, numbered)
            if heard and numbered and not data and any(answers(f) and f != answer for f in heard):
                # One of them is from an earlier turn. Once all is quiet, the device says which.
                self.inbox.retract()
                self.settle()
                self._answer = None
                self._ask(request, answers, attempts, deadline)
            if self._answers_owed and not numbered:
                # It may yet answer the other polls, and a new socket would lose those bookings.
                self._held_until = self._now() + ONLY_CHANCE * self._settings.reply_timeout
            if data or self._requests_in_turn > 1 or self._pace.full:
                self._hold()
        return numbered

    def read_config(self, data: bytes, attempts: int, deadline: float) -> bytes:
        self._start_afresh()
        request = Frame(Code.DC1, self._device, data)
        return self._ask(request, lambda frame: frame.code == Code.DC2, attempts, deadline).body

    def write_config(self, data: bytes, deadline: float) -> bytes:
        """Call after a turn, which tells an adapter's echo from a device that repeats the text."""
        self._start_afresh()
        request = Frame(Code.DC2, self._device, data)
        echo_due = self._echoes

        def answers(frame: Frame) -> bool:
            nonlocal echo_due
            if echo_due and frame == request:
                echo_due = False
                return False
            return frame.code in (Code.DC1, Code.DC2)

        try:
            return self._ask(request, answers, None, deadline).body
        finally:
            self._hold()  # a late copy must not undo the next write

    def _hold(self) -> None:
        if self._datagrams:
            self._held_until = max(self._held_until, self._last_sent + self._settings.max_delay)

    def _start_afresh(self) -> None:
        if self._datagrams:
            self._judge(self._stragglers(0.0), late=self._listened_on)
            self._answer = None
            self._link.close()

    def _listen_on(self, answer: Frame, numbered: bool) -> list[Frame]:
        """Hold Nx briefly after `answer`, if the pace says so. Returns what came meanwhile."""
        self._pace.turn_ended()
        self._answer, self._answers_owed = answer, self._requests_in_turn - 1
        if self._answers_owed:
            self._pace.fault()
        brief = self._pace.brief if numbered else 0.0  # ours is the only copy, so store it at once
        self._listened_on = bool(brief)
        heard = self._stragglers(brief)
        self._judge(heard, late=False)
        return heard

    def _stragglers(self, seconds: float) -> list[Frame]:
        end, reader, frames = self._now() + seconds, None, []
        try:
            for _ in range(MAX_STRAGGLERS):
                if not (chunk := self._link.receive(seconds)):
                    break
                reader = reader or wire.Reader()
                frames += self._overhear(reader.feed(chunk))
                seconds = max(end - self._now(), 0.0)
        except LinkDown:  # it must not undo an answer; the next request will meet it
            pass
        return frames

    def _overhear(self, frames: list[Frame]) -> list[Frame]:
        """For frames that no request waits for. Returns the device's working data among them."""
        mine = [f for f in frames if f.device == self._device and f.code in (Code.SO, Code.SI)]
        for frame in mine:
            self.inbox.overheard(frame)
        return mine

    def _judge(self, stragglers: list[Frame], late: bool) -> None:
        """`late` says that they came after the brief hold; otherwise that is not known."""
        for frame in stragglers if self._answer else ():
            if frame == self._answer and self._answers_owed:
                self._answers_owed -= 1
            elif frame == self._answer and not late:
                self._pace.fault()
            else:
                self._pace.late_copy()

    def _ask(
        self,
        request: Frame,
        answers: Callable[[Frame], bool],
        attempts: int | None,
        deadline: float,
    ) -> Frame:
        """`attempts` is None for a request that must not be repeated.

        No frame of a command may arrive after `deadline`: a repeat may be the first that gets
        through. A poll does no harm when it is late, so it always has one try.
        """
        sent = request.encode()
        on_wire = len(sent) * self._link.byte_time
        timeout = self._settings.reply_timeout * (1 if attempts else ONLY_CHANCE) + on_wire
        if request.code != Code.SI:
            deadline -= self._settings.max_delay if self._datagrams else on_wire
        failure: NoReply | BadReply | None = None
        for _ in range(attempts or 1):
            if not self._datagrams:
                self._stragglers(0.0)
                self._link.discard()
            if self._now() > deadline and (failure or request.code != Code.SI):
                break
            if failure:
                self._host.give_way()
                self.retries += 1
            self._requests_in_turn += 1
            self._link.send(sent)
            self.inbox.sent(request)
            self._last_sent = self._now()
            try:
                return self._listen(request, answers, timeout)
            except (NoReply, BadReply) as error:
                failure = error
        raise failure or Rejected("expired", "it could no longer reach the device in time")

    def _listen(self, request: Frame, answers: Callable[[Frame], bool], timeout: float) -> Frame:
        """Frames that answer something else are passed over: the right one may follow."""
        reader, problem = wire.Reader(), None
        until = due = self._now() + timeout
        while chunk := self._link.receive(max(until - self._now(), 0.0)):
            frames = reader.feed(chunk)
            for place, frame in enumerate(frames, 1):
                self._echoes |= frame == request and frame.code != Code.DC2
                if frame.device == self._device and answers(frame):
                    self.inbox.answered(frame, self._turn)
                    if place < len(frames):
                        self._overhear(frames[place:])
                    return frame
                self._overhear([frame])
            if self._now() > due + LONGEST_FRAME:
                break
            if reader.pending:
                problem, until = "it stops short", self._now() + self._settings.reply_timeout
                expect(self._link, reader.lacking)
            elif frames:
                mine = frames[-1].device == self._device and frames[-1] != request
                problem, until = "it has the wrong Nx or command" if mine else None, due
            elif reader.damage:  # no other answer will come, but a retry must not talk over this
                problem, until = reader.damage, self._now() + min(QUIET, timeout)
            else:
                problem = "it is not a frame"
        if problem:
            causes = "the network" if self._datagrams else "speed, wiring"
            raise BadReply(f"bad reply ({problem}); check {causes} and use_nx")
        if self._datagrams:
            raise NoReply(
                "no answer; check the device's power and address, "
                "and set local_port if it answers to one fixed port"
            )
        silence = "only our own echo, and no answer" if self._echoes else "no answer"
        raise NoReply(f"{silence}; check the device's power and address, and the wiring")
