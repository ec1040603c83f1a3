"""The commands that wait for one line. Stops go first."""

import threading
from collections.abc import Callable
from datetime import datetime

from msgspec import Struct

from edge.store import CommandRef
from protocols.contract import Clock
from protocols.declaration import Command, Table
from protocols.errors import Rejected

START_WITHIN = 30.0
#: For each device; and as many stops again, so that a flood of commands cannot lock a stop out.
MAX_WAITING = 32


class Job(Struct, frozen=True, kw_only=True):
    """A command that has passed the gate."""

    ref: CommandRef
    command: Command
    args: Table
    arrived: float
    expires: datetime | None = None

    @property
    def is_stop(self) -> bool:
        return self.command.kind == "stop"

    def time_left(self, clock: Clock) -> float:
        left = self.arrived + START_WITHIN - clock.monotonic()
        return min(left, (self.expires - clock.now()).total_seconds()) if self.expires else left

    def too_late(self, clock: Clock) -> Rejected | None:
        if self.expires and clock.now() >= self.expires:
            return Rejected(
                "expired", "the time in `expires` passed before the command could start"
            )
        if clock.monotonic() - self.arrived >= START_WITHIN:
            return Rejected("expired", f"the command could not start within {START_WITHIN:g} s")
        return None


class Queue:
    def __init__(self, urgent: Callable[[Job], bool]) -> None:
        """An `urgent` job is a stop that polls must give way to."""
        self._urgent = urgent
        self._changed = threading.Condition()
        self._jobs: list[Job] = []
        self._woken = False

    def has_room_for(self, job: Job) -> bool:
        with self._changed:
            alike = (
                j.ref.device == job.ref.device and j.is_stop == job.is_stop for j in self._jobs
            )
            return sum(alike) < MAX_WAITING

    def put(self, job: Job) -> list[Job]:
        """Returns what a stop has voided: overtaken, it would undo the stop that came after it."""
        with self._changed:
            device = job.ref.device
            voided = self.remove(
                lambda j: job.is_stop and j.ref.device == device and j.command.kind == "start"
            )
            self._jobs.append(job)
            self._changed.notify()
        return voided

    def take(self, urgent_only: bool = False) -> Job | None:
        with self._changed:
            ranks = [(not self._urgent(job), not job.is_stop) for job in self._jobs]
            if not ranks or (urgent_only and min(ranks)[0]):
                return None
            return self._jobs.pop(ranks.index(min(ranks)))

    def remove(self, unwanted: Callable[[Job], object]) -> list[Job]:
        with self._changed:
            jobs, self._jobs, removed = self._jobs, [], list[Job]()
            for job in jobs:
                (removed if unwanted(job) else self._jobs).append(job)
            return removed

    def stop_waiting(self, device: str) -> bool:
        with self._changed:
            return any(job.is_stop and job.ref.device == device for job in self._jobs)

    def urgent_waiting(self) -> bool:
        with self._changed:
            return any(map(self._urgent, self._jobs))

    def wait(self, timeout: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._jobs or self._woken, timeout)
            self._woken = False

    def wake(self) -> None:
        with self._changed:
            self._woken = True
            self._changed.notify()
