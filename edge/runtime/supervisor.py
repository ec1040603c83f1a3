"""Keeps workers going. This is the one place that catches every exception."""

import logging
import threading
from collections.abc import Callable
from time import monotonic
from typing import TypeVarTuple

log = logging.getLogger(__name__)
Ts = TypeVarTuple("Ts")

PAUSE_AFTER_CRASH = 1.0


def contain(name: str, work: Callable[[*Ts], object], *arguments: *Ts) -> Exception | None:
    """Do the work. A bug in it is logged and returned, and ends nothing else."""
    try:
        work(*arguments)
    except Exception as error:
        log.exception("%s: internal error", name)
        return error
    return None


class Worker:
    """A thread that repeats one step until it is stopped, whatever a step raises."""

    def __init__(
        self,
        name: str,
        step: Callable[[], object],
        wake: Callable[[], object] = lambda: None,
        finish: Callable[[], object] = lambda: None,
    ) -> None:
        #: The monotonic time of its last progress. A step that lasts sets it as it goes.
        self.pulse = monotonic()
        self._step, self._wake, self._finish = step, wake, finish
        self.stopping = threading.Event()
        # A daemon, so that one stuck in the kernel does not hold up the end of the process.
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self.stopping.set()
        self._wake()

    def join(self, timeout: float) -> None:
        if self._thread.is_alive():
            self._thread.join(max(timeout, 0))

    def _run(self) -> None:
        name = self._thread.name
        while not self.stopping.is_set():
            if contain(name, self._step):
                self.stopping.wait(PAUSE_AFTER_CRASH)
            else:
                self.pulse = monotonic()
        contain(name, self._finish)
