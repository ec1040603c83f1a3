"""Reads blocks, keeps each point's latest value, and tells a bad point from a dead unit."""

from collections.abc import Collection
from contextlib import suppress
from itertools import cycle
from math import inf
from typing import NamedTuple

from protocols.contract import Host
from protocols.declaration import Value
from protocols.errors import BadReply, ContactLost, NoReply
from protocols.modbus import blocks, codec, wire
from protocols.modbus.blocks import Block
from protocols.modbus.dialogue import Dialogue, Refused
from protocols.modbus.settings import Settings
from protocols.modbus.wire import Span

#: Seconds after which a poll hands the line on, and before a silent point is asked for again.
TURN, REST = 1.0, 10.0
#: A value is old after so many of its intervals, and so many seconds more.
OLD_INTERVALS, OLD_SECONDS = 2, 10.0
#: Exceptions that a shorter read may escape.
OF_THE_SPAN = (wire.ILLEGAL_ADDRESS, wire.ILLEGAL_VALUE, wire.FAILURE)
OLD = "its turn has not come in time; poll less often, or speed the line up"
SILENT = "the device answers for other points, but not for this one in time"


class Sample(NamedTuple):
    value: Value
    #: Why there is no value, unless the device itself says so.
    fault: str | None = None
    good_until: float = inf


class Poller:
    def __init__(self, settings: Settings, dialogue: Dialogue, host: Host) -> None:
        self._settings, self._dialogue, self._host = settings, dialogue, host
        self._blocks = blocks.plan(settings)
        self._samples: dict[str, Sample] = {}
        self._spans = cycle(dict.fromkeys(point.span for point in settings.points.values()))
        #: The last two spans that were answered, to ask whether the unit is still there.
        self._witnesses: list[Span] = []
        self._losses = 0
        #: Of this turn. Blocks that are read in one turn stay together.
        self._began = 0.0
        self.in_contact = False

    @property
    def complete(self) -> bool:
        """Whether each point has been asked for since contact was made."""
        return len(self._samples) == len(self._settings.points)

    @property
    def next_due(self) -> float:
        return min(block.due for block in self._blocks)

    def samples(self) -> dict[str, Sample]:
        now, old = self._host.clock.monotonic(), Sample(None, OLD)
        return {name: s if now <= s.good_until else old for name, s in self._samples.items()}

    def read_due(self) -> bool:
        """False if nothing was due."""
        self._began = began = self._host.clock.monotonic()
        if not self.in_contact and self._losses and self._losses % 2 == 0:
            self._expect_answer(next(self._spans))  # the first block may be all that it ignores
        due = sorted((b for b in self._blocks if b.due <= began), key=lambda block: block.due)
        for block in due:
            self._read(block, began + TURN)
            if self._host.clock.monotonic() > began + TURN:
                break
        return bool(due)

    def read_now(self, names: Collection[str]) -> dict[str, Sample]:
        """For a record, which no later poll can mend. So a silent point gets a second chance."""
        self._read_only(names)
        self._read_only([name for name in names if self._samples[name].fault == SILENT])
        return {name: self._samples[name] for name in names}

    def hurry(self, names: Collection[str]) -> None:
        for block in self._blocks:
            if block.only(names):
                block.due = -inf

    def lose(self) -> None:
        self.in_contact, self._losses, self._samples = False, self._losses + 1, {}
        for block in self._blocks:
            block.due = -inf

    def _read_only(self, names: Collection[str]) -> None:
        for block in list(self._blocks):
            if part := block.only(names):
                self._read(part, inf)

    def _read(self, block: Block, until: float) -> None:
        rest = block.interval
        try:
            self._take(block, self._fetch(block.span, retry=not block.suspect))
            block.suspect = False
        except Refused as refusal:
            if refusal.code in OF_THE_SPAN and self._halve(block, until):
                return
            mend = "; check register and table" * (refusal.code < wire.FAILURE)
            self._fail(block, f"the device answers with {refusal}{mend}")
        except (NoReply, BadReply):
            if not self._is_to_blame(block):
                raise
            if self._halve(block, until):
                return
            self._fail(block, SILENT)
            rest = max(rest, REST)
        block.due = self._began + rest

    def _is_to_blame(self, block: Block) -> bool:
        """Whether a silence is this block's own, and not that of the whole unit."""
        if not self.in_contact:
            return False
        again, block.suspect = block.suspect, True
        # The unit may still be busy with a slow block, so the second time the others will tell.
        if again and any(not each.suspect for each in self._blocks):
            return True
        choices = (*reversed(self._witnesses), *(s for b in self._blocks for s in b.members))
        if (witness := next((span for span in choices if span != block.span), None)) is None:
            return False
        self._expect_answer(witness)
        return True

    def _expect_answer(self, span: Span) -> None:
        with suppress(Refused):
            self._fetch(span, retry=False)

    def _fetch(self, span: Span, retry: bool) -> list[int]:
        """Asks once more if the unit was answering, and whenever that is with a longer pause."""
        retry = retry and self.in_contact
        while True:
            pace = self._dialogue.pace
            try:
                return wire.cells_of(span.read, self._ask(span))
            except (ContactLost, Refused) as error:
                final = isinstance(error, Refused) and error.code != wire.BUSY
                if final or not (retry or self._dialogue.pace > pace):
                    raise
                retry = False

    def _ask(self, span: Span) -> bytes:
        try:
            reply = self._dialogue.ask(span.read, lambda _: self._host.give_way())
        except Refused as refusal:
            if refusal.code in (wire.NO_PATH, wire.NO_TARGET):
                raise NoReply(f"{refusal}; check the unit's power and address") from None
            self.in_contact, self._losses = True, 0
            raise
        self.in_contact, self._losses = True, 0
        self._witnesses = [*(s for s in self._witnesses[-2:] if s != span), span][-2:]
        return reply

    def _halve(self, block: Block, until: float) -> bool:
        if len(block.members) == 1:
            return False
        halves = block.halves()
        if block in self._blocks:
            at = self._blocks.index(block)
            self._blocks[at : at + 1] = halves
        for half in halves:
            if self._host.clock.monotonic() <= until:
                self._read(half, until)
        return True

    def _take(self, block: Block, cells: list[int]) -> None:
        until = self._host.clock.monotonic() + OLD_INTERVALS * block.interval + OLD_SECONDS
        start = block.span.start
        for span, names in block.members.items():
            own = cells[span.start - start : span.end - start]
            for name in names:
                try:
                    value = codec.decode(self._settings.points[name], self._settings, own)
                    self._samples[name] = Sample(value, None, until)
                except codec.Unfit as error:
                    self._samples[name] = Sample(None, str(error))

    def _fail(self, block: Block, fault: str) -> None:
        self._samples |= dict.fromkeys(block.names, Sample(None, fault))
