"""The batch computer's status codes, each with the recovery that the specification gives it."""

from typing import Literal

from msgspec import Struct

Wait = Literal["busy_wait", "full_wait", "not_ready_wait"]


class Condition(Struct, frozen=True):
    name: str
    text: str
    #: How often a refused message is sent again. None: for as long as the command may wait.
    retries: int | None = 1
    #: The setting that holds the seconds to wait first.
    wait: Wait | None = None


#: In the order of their Modbus numbers.
CONDITIONS = {
    "A": Condition("ok", "all is well"),
    "B": Condition("syntax_error", "the message has a format or syntax error"),
    "C": Condition("unknown_material", "a material's name is not known"),
    "D": Condition("buffer_full", "the buffer is full", wait="full_wait"),
    "F": Condition("too_long", "the message is too long"),
    # The specification would retry. If the plant began that ticket meanwhile, it would get two.
    "H": Condition("already_queued", "that ticket number is in the queue already", retries=0),
    "I": Condition("batching", "batching is in progress", None, "busy_wait"),
    "J": Condition("no_such_ticket", "the ticket is not available"),
    "M": Condition("mix_error", "the mix design has an error"),
    "N": Condition("not_ready", "the plant is not ready", None, "not_ready_wait"),
    "P": Condition("block_mismatch", "the blocks did not match"),
    "R": Condition("receive_error", "the message was not received well", retries=4),
    "T": Condition("timeout", "the batch computer timed out"),
    "?": Condition("other", "the specification gives no cause for this"),
}


class Status(Struct, frozen=True):
    code: str
    results_pending: bool = False

    @classmethod
    def of(cls, letter: str) -> "Status":
        return cls(letter.upper(), letter.islower())

    @property
    def condition(self) -> Condition:
        return CONDITIONS.get(self.code, CONDITIONS["?"])

    def __str__(self) -> str:
        return f"status {self.code}: {self.condition.text}"
