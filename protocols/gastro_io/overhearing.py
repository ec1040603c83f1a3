"""Pairs the requests and answers on somebody else's line.

An answer has its own Nx, so bookings need only the order of the answers, which each receiver
keeps. The pairing shows which requests had no answer: that tells of losses, and of credits that
did not count.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from math import inf
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from protocols.declaration import LinkKind
from protocols.gastro_io import elements, wire
from protocols.gastro_io.sieve import Damage, Sieve
from protocols.gastro_io.wire import Code, Frame
from protocols.lag import MAX_LAG, Lag
from protocols.listening import HOLD, Exchange, Heard, Noise, Side

WORKING = Code.SI, Code.SO
CODES = frozenset(Code)
#: Seconds for which a frame waits for its other half, and the frames of one side that may.
WAIT, MAX_WAITING = 0.9 * HOLD, 512
#: On UDP: seconds within which the same datagram again is the mirror port's doing.
MIRRORED_WITHIN = 0.06
REMEMBERED = 16
#: On UDP: seconds without a request after which the mirror port is taken to carry only answers.
UNHEARD_AFTER = 3.0
#: Two receivers are out of step once, for so long, answers have been so much later than before.
SLIPPED_FOR, SLIPPED_BY = 3.0, 0.04

News = Iterator[Exchange | Noise]


class Turn(Struct, frozen=True):
    """The `message` of an exchange."""

    request: Frame | None
    answer: Frame | None
    #: When the first of them was heard.
    at: float
    #: The answer repeats an earlier one that nobody was heard to ask for again.
    stray: bool = False


class _Said(NamedTuple):
    frame: Frame
    at: float
    stream: int = 0
    #: Of a request: the one before it was noise, so an answer may well come without one.
    after_noise: bool = False


def reader(_settings: Sequence[Any], kind: LinkKind) -> "Serial | Datagrams":
    return Datagrams() if kind == "udp" else Serial()


class Serial:
    """One receiver that hears both sides or only the equipment, or one for each side."""

    def __init__(self) -> None:
        self._sieves: dict[Side, tuple[Sieve, float]] = {}
        self._requests: deque[_Said] = deque()
        #: With the equipment's noise, whose place among the answers tells what it hides.
        self._answers: deque[_Said | Damage] = deque()
        self._request_lost = False
        #: How long an answer took when no later request had come, and when that last seemed so.
        self._usual_delay, self._in_step_at = inf, 0.0
        self._lag = Lag()
        #: Nothing is paired yet, so an answer may be to a request from before the start.
        self._joining = True

    def read(self, heard: Sequence[Heard], now: float) -> News:
        self._lag.note(heard, now)
        for each in heard:
            sieve, _ = self._sieves.get(each.side) or (Sieve(), now)
            self._sieves[each.side] = sieve, now
            for piece in sieve.feed(each.data):
                yield from self._add(each.side, piece, now)
        for side, (sieve, fed) in self._sieves.items():
            broken_off = now - fed > (WAIT if side == "both" else MAX_LAG)
            for piece in sieve.flush() if broken_off else ():
                yield from self._add(side, piece, now)
        yield from self._pair(now)

    def _add(self, side: Side, piece: Frame | Damage, now: float) -> News:
        if isinstance(piece, Frame) and (foreign := _foreign(piece)):
            yield foreign
        elif side == "both":
            yield from self._add_in_order(piece, now)
        elif side == "equipment":
            self._answers.append(_Said(piece, now) if isinstance(piece, Frame) else piece)
        elif isinstance(piece, Frame):
            self._requests.append(_Said(piece, now, after_noise=self._request_lost))
            self._request_lost = False
        else:
            self._request_lost |= piece.hides > 0
            yield replace(piece, hides=0)

    def _add_in_order(self, piece: Frame | Damage, now: float) -> News:
        asked = self._requests[-1].frame if self._requests else None
        if isinstance(piece, Damage):
            yield from self._give_up(len(self._requests) if piece.hides else 0)
            yield piece
        elif _is_request(piece, asked):
            yield from self._give_up(len(self._requests))
            self._requests.append(_Said(piece, now))
        elif asked and _answers(piece, asked):
            yield _exchange(self._requests.pop(), _Said(piece, now))
        else:
            yield from self._give_up(len(self._requests))
            yield _exchange(None, _Said(piece, now))

    def _pair(self, now: float) -> News:
        requests, answers = self._requests, self._answers
        while answers:
            if isinstance(answer := answers[0], Damage):
                yield answer
            elif (place := self._place_of(answer)) == 0 or (place and self._skips(answer, place)):
                yield from self._give_up(place or 0)
                yield from self._check_step(answer)
                self._joining = False
                yield _exchange(requests.popleft(), answer)
            elif place or self._is_due(answer, "master", now) or len(answers) > MAX_WAITING:
                if place:
                    requests[0] = requests[0]._replace(after_noise=False)
                yield _exchange(None, answer)
            else:
                break
            answers.popleft()
        while requests and (len(requests) > MAX_WAITING or (not answers and self._unanswered(now))):
            yield from self._give_up(1)

    def _skips(self, answer: _Said, place: int) -> bool:
        """Whether the requests before `place` had no answer. Or else this one's was not heard."""
        first, fitting = self._requests[0], self._requests[place]
        too_early = self._joining and answer.at <= first.at < fitting.at
        return not (first.after_noise or too_early)

    def _is_due(self, said: _Said, other: Side, now: float) -> bool:
        return now - said.at > WAIT and not self._lag.may_owe(other, said.at, now)

    def _unanswered(self, now: float) -> bool:
        """Of the oldest request. One that waits long could be paired with its repeat's answer,
        which would hide a silence. So only a batch in which the master went on waits for a batch.
        """
        first = self._requests[0]
        if any(each.at == first.at and each.frame != first.frame for each in self._requests):
            return self._is_due(first, "equipment", now)
        return now - first.at > WAIT

    def _place_of(self, answer: _Said) -> int | None:
        places = (n for n, each in enumerate(self._requests) if _answers(answer.frame, each.frame))
        return next(places, None)

    def _check_step(self, answer: _Said) -> News:
        """If one answer without Nx vanishes, or two with, each that follows fits an older request.

        That shows only as a lasting delay, with later requests already there.
        """
        fitting = [
            n
            for n, each in enumerate(self._requests)
            if each.at <= answer.at and _answers(answer.frame, each.frame)
        ]
        delay = max(answer.at - self._requests[0].at, 0.0)
        if len(fitting) < 2:
            self._usual_delay, self._in_step_at = delay, answer.at
        elif delay < self._usual_delay + SLIPPED_BY:
            self._in_step_at = answer.at
        elif answer.at - self._in_step_at > SLIPPED_FOR:
            self._usual_delay = inf
            yield from self._give_up(fitting[-1])

    def _give_up(self, count: int) -> News:
        for _ in range(count):
            yield _exchange(self._requests.popleft(), None)


class Datagrams:
    """They come in order, but a network may repeat one later, and a mirror port at once."""

    def __init__(self) -> None:
        self._stations: dict[bytes, _Station] = {}

    def read(self, heard: Sequence[Heard], now: float) -> News:
        for each in heard:
            sieve, from_master = Sieve(), each.side == "master"
            for piece in (*sieve.feed(each.data), *sieve.flush()):
                if isinstance(piece, Damage):
                    yield replace(piece, hides=0) if from_master else piece
                elif foreign := _foreign(piece):
                    yield foreign
                else:
                    station = self._stations.setdefault(piece.device, _Station())
                    said = _Said(piece, now, each.stream)
                    yield from station.ask(said) if from_master else station.answer(said)
        for station in self._stations.values():
            if station.open and now - station.open.at > WAIT:
                yield from station.give_up()


class _Station:
    """One device on UDP."""

    def __init__(self) -> None:
        #: The last request, and the same while it is not yet part of an exchange.
        self._asked: _Said | None = None
        self.open: _Said | None = None
        self._answered = False
        #: Answers, each with its stream if that was its request's.
        self._recent: deque[_Said] = deque(maxlen=REMEMBERED)

    def ask(self, request: _Said) -> News:
        if not (self.open and _mirrors(request, self.open)):
            yield from self.give_up()
            self._asked = self.open = request
            self._answered = False

    def give_up(self) -> News:
        if request := self.open:
            self.open = None
            yield _exchange(request, None)

    def answer(self, answer: _Said) -> News:
        asked, frame = self._asked, answer.frame
        if asked is None or answer.at - asked.at > UNHEARD_AFTER:
            yield _exchange(None, answer)
            return
        if self._answered and _mirrors(answer, self._recent[-1]):
            return
        earlier = [each for each in self._recent if each.frame.body.startswith(frame.body)]
        to_old_port = answer.stream != asked.stream and any(
            each.stream == answer.stream for each in earlier
        )
        if not self._answered and _answers(frame, asked.frame) and not to_old_port:
            request, self.open, self._answered = self.open, None, True
            own_port = answer.stream == asked.stream
            self._recent.append(answer if own_port else answer._replace(stream=-1))
            yield _exchange(request, answer)
        elif earlier:
            yield _exchange(None, answer, stray=True)
        else:
            self._recent.append(answer._replace(stream=-1))
            yield _exchange(None, answer)


def _mirrors(copy: _Said, first: _Said) -> bool:
    return copy.frame == first.frame and copy.at - first.at < MIRRORED_WITHIN


def _foreign(frame: Frame) -> Damage | None:
    if frame.code in CODES and wire.address(frame.device) is not None:
        return None
    return Damage(frame.encode(), "it is not for a dosing device, or has an unknown command", 0)


def _answers(answer: Frame, request: Frame) -> bool:
    if answer.device != request.device or (answer.code in WORKING) != (request.code in WORKING):
        return False
    asked, given = wire.split(request.body)[0], wire.split(answer.body)[0]
    return answer.code not in WORKING or not (asked and given) or wire.ANSWER_NX.get(asked) == given


def _is_request(frame: Frame, asked: Frame | None) -> bool:
    """For a receiver that does not tell the sides apart. `asked` still waits for its answer."""
    due = asked is not None and _answers(frame, asked)
    if frame.code not in WORKING:
        return frame.code == Code.DC1 or not due
    nx, data = wire.split(frame.body)
    if nx or frame.is_poll:
        return nx in wire.ANSWER_NX
    if due and frame != asked:
        return False
    found = list(elements.read(data.decode("latin-1")))
    return bool(found) and all(map(elements.is_order, found))


def _exchange(request: _Said | None, answer: _Said | None, stray: bool = False) -> Exchange:
    first = request or answer
    assert first
    asked, given = request.frame if request else None, answer.frame if answer else None
    return Exchange(
        wire.address(first.frame.device),
        asked.encode() if asked else b"",
        given.encode() if given else b"",
        Turn(asked, given, first.at, stray),
    )
