"""What a protocol's `simulator` module offers to `simulate` and `demo`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from msgspec import Struct


class Simulator(Protocol):
    """All the equipment on one line. The box adds the port and the wire's timing."""

    #: Seconds from the end of a request to the start of its answer.
    answer_time: float

    def hear(self, data: bytes) -> bytes:
        """Take bytes from the host, split in any way, and return the answer, if one is due."""

    def advance(self, now: float) -> None:
        """Let the world go on until this monotonic time."""


class Simulation(Struct, frozen=True, kw_only=True):
    #: Makes the equipment that the settings of one line's devices describe, from a random seed.
    build: Callable[[Sequence[Any], int], Simulator]
    #: The demo's line, and the settings of its devices by name.
    demo_line: str
    demo_devices: Mapping[str, Mapping[str, object]]
    #: A command worth trying, as `plantbridge send` takes it, and what it will do.
    demo_command: str
    demo_hint: str
