"""What can go wrong between a driver, its equipment and the box."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Literal


class FrameError(ValueError):
    """The bytes are not a valid message, and more bytes will not make them one."""


class ContactLost(Exception):
    """The device cannot be read. The message is the diagnosis that a technician sees."""


class LinkDown(ContactLost):
    """The port, socket or folder itself is gone."""


class NoReply(ContactLost):
    """Not one byte came back."""


class BadReply(ContactLost):
    """Something came back, but not the answer to the request."""


class BadName(ValueError):
    """A file name that would lead out of the shared folder."""


class NotStored(Exception):
    """The store refused a commit. Nothing of it was kept, so the device must not forget it."""


class Interrupted(Exception):
    """A poll gave way to a stop. It is started again afterwards."""


class CommandError(Exception):
    """A command's end other than `done`: a `code` for programs and a `message` for people."""

    status: ClassVar[Literal["rejected", "failed", "unknown"]]

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code
        self.message = message


class Rejected(CommandError):
    """Nothing of the command was sent."""

    status = "rejected"


class Failed(CommandError):
    """The device said no, or surely did not act."""

    status = "failed"


class Unknown(CommandError):
    """The device may have acted."""

    status = "unknown"


@contextmanager
def nothing_sent() -> Iterator[None]:
    """Trouble before a command's first byte is a plain no."""
    try:
        yield
    except ContactLost as error:
        raise Rejected("offline", str(error)) from None
    except NotStored as error:
        raise Rejected("store_failed", str(error)) from None
