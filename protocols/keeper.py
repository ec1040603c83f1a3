"""A driver's checkpoint, in memory and on disk. An idle device must cost no write to flash."""

from contextlib import suppress
from typing import Any, Generic, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from protocols.contract import Host
from protocols.errors import NotStored

S = TypeVar("S", bound=Struct)


class Keeper(Generic[S]):
    def __init__(self, host: Host, blank: S) -> None:
        """`blank` is frozen, and stands for the checkpoint until there is one."""
        self._host = host
        self.books = self._stored = host.restore(type(blank)) or blank

    def commit(self, books: S, *records: Struct) -> None:
        """`books` is on disk when this returns. After `NotStored`, nothing has changed."""
        if records or books != self._stored:
            self._host.commit(books, *records)
        self.books = self._stored = books

    def save(self, *records: Struct, **changes: Any) -> None:
        """Commit, unless there are no records and the changes change nothing."""
        if (books := replace(self.books, **changes)) != self.books or records:
            self.commit(books, *records)

    def note(self, **changes: Any) -> None:
        """For what is true whether or not the store works. The next commit takes it along."""
        if (books := replace(self.books, **changes)) != self.books:
            with suppress(NotStored):
                self.commit(books)
            self.books = books

    def defer(self, **changes: Any) -> None:
        """For what the next run can work out again, and so may wait for the next commit."""
        self.books = replace(self.books, **changes)
