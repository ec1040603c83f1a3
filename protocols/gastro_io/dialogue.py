"""Gets the answer to a request, over a link that may lose, damage, double and delay frames.

Nx is one bit, so a frame from two turns ago looks like one of this turn. A serial line keeps frames
in order, and that is enough. Against datagrams that overtake each other there are two guards. Each
turn has a new socket, which old answers do not reach. And if a copy of a request may still be on
its way, Nx is held until that copy would have arrived, so that the device takes it for a repeat.
"""

from collections.abc import Callable

from protocols.contract import Host, Link
from protocols.errors import BadReply, NoReply
from protocols.exchange import QUIET
from protocols.gastro_io import wire
from protocols.gastro_io.settings import Settings
from protocols.gastro_io.wire import Code, Frame

LONGEST_FRAME = 2.5  # seconds, at 1200 baud; a line that babbles on is not waited for
ONLY_CHANCE = 3  # times `reply_timeout`, for a request that cannot be repeated


class Dialogue:
    def __init__(self, settings: Settings, link: Link, host: Host) -> None:
        self.retries = 0
        self._settings = settings
        self._link = link
        self._host = host
        self._now = host.clock.monotonic
        self._device = wire.device(settings.address)
        self._datagrams = not link.byte_time
        self._turn: int | None = None
        self._requests_in_turn = 0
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
            self._link.receive(wait)

    def take_turn(self, turn: int, data: bytes, attempts: int, deadline: float) -> bytes:
        """Poll, or send `data` if there is any. Returns the data of the answer."""
        nx = wire.nx(turn) if self._settings.use_nx else b""
        request = Frame(Code.SO if data else Code.SI, self._device, nx + data)
        if turn != self._turn or not nx:
            self._turn, self._requests_in_turn = turn, 0
            self._start_afresh()

        def answers(frame: Frame) -> bool:
            if frame == request:
                self._echoes = True
                return False
            return frame.code in (Code.SO, Code.SI) and frame.body.startswith(wire.ANSWER_NX[nx])

        self._echoes = False
        answer = self._ask(request, answers, attempts if nx else None, deadline)
        if nx and (data or self._requests_in_turn > 1 or self._settings.always_hold):
            self._hold()
        return answer.body[len(nx) :]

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
            self._held_until = self._last_sent + self._settings.max_delay

    def _start_afresh(self) -> None:
        if self._datagrams:
            self._link.close()

    def _ask(
        self,
        request: Frame,
        answers: Callable[[Frame], bool],
        attempts: int | None,
        deadline: float,
    ) -> Frame:
        """`attempts` is None if the device could not tell a repeat. None goes after `deadline`."""
        sent = request.encode()
        timeout = self._settings.reply_timeout * (1 if attempts else ONLY_CHANCE)
        left = attempts or 1
        while True:
            if not self._datagrams:
                self._link.discard()
            self._requests_in_turn += 1
            self._link.send(sent)
            self._last_sent = self._now()
            try:
                return self._listen(answers, timeout + len(sent) * self._link.byte_time)
            except (NoReply, BadReply):
                left -= 1
                if not left or self._now() > deadline:
                    raise
            self._host.give_way()
            self.retries += 1

    def _listen(self, answers: Callable[[Frame], bool], timeout: float) -> Frame:
        """Frames that answer something else are passed over: the right one may follow."""
        reader, problem = wire.Reader(), None
        until = due = self._now() + timeout
        while chunk := self._link.receive(max(until - self._now(), 0.0)):
            frames = reader.feed(chunk)
            for frame in frames:
                if frame.device == self._device and answers(frame):
                    return frame
            if self._now() > due + LONGEST_FRAME:
                break
            if reader.pending:
                problem, until = "it stops short", self._now() + self._settings.reply_timeout
            elif frames:
                mine = frames[-1].device == self._device and not self._echoes
                problem, until = "it has the wrong Nx or command" if mine else None, due
            elif reader.damage:  # no other answer will come, but a retry must not talk over this
                problem, until = reader.damage, self._now() + min(QUIET, timeout)
            else:
                problem = "it is not a frame"
        if problem:
            raise BadReply(f"bad reply ({problem}); check speed, wiring and use_nx")
        raise NoReply("no answer; check the device's power and address, and the wiring")
