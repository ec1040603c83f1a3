"""The ways to reach equipment. A link opens when it is first used, and again after any fault."""

from typing import Protocol

from edge.config import LineConfig
from edge.links.serial import SerialLink


class Closable(Protocol):
    def close(self) -> None: ...


def make_link(line: LineConfig) -> Closable:
    """The `Link` or `Folder` that the line's drivers are given."""
    return SerialLink(line)
