"""What must outlive a power cut: the outbox, the command journal and each device's checkpoint."""

from pathlib import Path

from edge.store.database import Database, Transaction
from edge.store.files import StoreError
from edge.store.journal import CommandRef, Journal
from edge.store.notes import Notes
from edge.store.outbox import Letter, Outbox, OutboxStats, Reader
from edge.store.states import DeviceState, DeviceStates
from edge.store.unsaved import Unsaved

__all__ = [
    "CommandRef",
    "DeviceState",
    "Letter",
    "Outbox",
    "OutboxStats",
    "Reader",
    "Store",
    "StoreError",
    "Transaction",
]


class Store(Database):
    def __init__(self, folder: Path, outbox_bytes: int, readers: Reader = Reader.JSON) -> None:
        super().__init__(folder)
        self.outbox = Outbox(self, outbox_bytes, readers)
        self.journal = Journal(self)
        self.states = DeviceStates(self)
        self.notes = Notes(folder)
        self.unsaved = Unsaved(folder)
