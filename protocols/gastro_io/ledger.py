"""Keeps count of the driver's turns through kills and power cuts.

The next turn makes the device forget its answer, so a turn ends only once its records are stored.
Most turns have none and may cost no write to flash, so the turn in flight is a note in memory.
"""

from msgspec import Struct
from msgspec.structs import replace

from protocols.contract import Host
from protocols.gastro_io.inbox import Answer
from protocols.gastro_io.settings import Settings
from protocols.gastro_io.tally import Checkpoint, Tally


class Note(Struct, frozen=True):
    #: The last turn that was begun.
    turn: int
    #: Turns left of the full hold, so that a kill does not make a bad network trusted again.
    full_turns: int = 0
    #: `turn` has not begun after all: the one before it is being asked again.
    checking: bool = False


class Ledger(Tally):
    def __init__(self, settings: Settings, host: Host) -> None:
        self._host = host
        self._stored = host.restore(Checkpoint)
        books = self._stored or Checkpoint()
        note = None if books.listened else host.recall(Note)
        self._cut_short = bool(self._stored) and not (books.closed or books.listened)
        # Without a note, the turn after the last stored one is the choice that repeats no record.
        if note and note.turn > books.turn:
            books = replace(books, turn=note.turn, kept="", doubted=False)
        super().__init__(settings, replace(books, closed=False, listened=False, granted=""))
        self.recalled_full_turns = note.full_turns if note else 0
        #: Ask for the last answer again before the next turn.
        self.checking = bool(note and note.checking and note.turn == books.turn)
        if books.listened:  # the other master may have gone on after the listener ended
            self.doubt("not_heard")
        if self._cut_short:
            if not self.numbered:
                self.doubt("restart")
            elif note is None:
                self.doubt("power_cut")

    @property
    def numbered(self) -> bool:
        """Whether the device keeps an answer until the next turn, as far as is known."""
        return self._settings.use_nx and not self._books.unnumbered

    def begin(self, full_turns: int) -> int:
        """The number of the turn that may go out now. Raises `NotStored` if none may."""
        self.store()
        self._host.jot(Note(self._books.turn, full_turns, self.checking))
        if self._stored is None or self._stored.closed:
            self._commit(self._books)
        return self._books.turn - self.checking

    def take(self, answer: Answer) -> bool:
        self.checking = False
        return super().take(answer)

    def end(self, answer: bytes) -> bool:
        """Take the data that answers the turn in flight."""
        return self.take(Answer(self._books.turn, self.numbered, answer))

    def learn(self, numbered: bool) -> None:
        """An answer has come, with Nx or without."""
        if self._cut_short and self.numbered and not numbered:
            self.doubt("restart")  # the last process may have died before it could store this
        self._cut_short = False
        if (unnumbered := self._settings.use_nx and not numbered) != self._books.unnumbered:
            self._books = replace(self._books, unnumbered=unnumbered)

    def missed(self, seconds: float, ended: bool) -> None:
        """Requests have gone unanswered for so long. One doubt covers a whole silence."""
        books = self._books
        never_heard = books.turn == 1
        if books.doubted or (never_heard and not ended):
            return
        if not self.numbered:
            self.doubt("answer_lost")
        elif 0 < self._settings.restart_time <= seconds and not never_heard:
            self.doubt("silence")

    def stay(self) -> None:
        """Leave the answer with the device. That may last, so a power cut must not lose its Nx."""
        if self._stored is None or self._stored.turn != self._books.turn:
            self._commit(self._books)

    def store(self) -> None:
        if self._unstored or (self._stored and self._stored.unnumbered != self._books.unnumbered):
            self._commit(self._books)

    def close(self) -> None:
        if self._stored:
            self._commit(replace(self._books, closed=True))

    def _commit(self, checkpoint: Checkpoint) -> None:
        self._host.commit(checkpoint, *self._unstored)
        self._stored, self._unstored = checkpoint, []
