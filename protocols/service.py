"""What a protocol's `service` module offers a technician: probes for `scan`, words for `trace`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from msgspec import Struct

from protocols.declaration import LinkKind

Direction = Literal["sent", "received", "removed", "renamed"]


class Frame(Struct, frozen=True):
    """Bytes on a link, or what was done with a file. The box keeps only the start of a long one."""

    direction: Direction
    data: bytes
    file: str = ""


class Probe(Struct, frozen=True):
    """One question to one address."""

    #: The device's keys in the config, if it answers.
    settings: Mapping[str, object]
    #: Takes the `Link` or `Folder`, and a function that waits some seconds. Returns a few words on
    #: what answered, or None. It leaves nothing behind, and may raise `ContactLost`.
    ask: Callable[[Any, Callable[[float], None]], str | None]
    #: What it could change in the equipment. Then it is sent only if the user agrees.
    risk: str | None = None


class Service(Struct, frozen=True, kw_only=True):
    probes: Callable[[LinkKind], Sequence[Probe]]
    #: For a person who finds nothing: what can hide this equipment from a scan.
    hint: str
    #: A frame's meaning in a line, given the last one sent before it. It may raise `FrameError`.
    explain: Callable[[Frame, Frame | None], str]
    #: The frame without any secret. Nothing is shown or saved that has not passed here.
    conceal: Callable[[Frame], Frame] = lambda frame: frame
