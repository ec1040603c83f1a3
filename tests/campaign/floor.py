"""The thread on which people use the equipment, whether or not the bridge is alive."""

import threading
import time

TICK = 0.03


class Floor:
    def __init__(self, trades, plant_system, haste=1):
        """With `haste`, people wait so many times less between their moves."""
        self._haste = haste
        self._trades, self._plant_system = trades, plant_system
        #: Each script, with its trade and the time of its next move.
        self._scripts = {}
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        self._thread.join()

    def admit(self, trade, *scripts):
        self._scripts.update((script, (trade, 0.0)) for script in scripts)

    def check(self):
        assert self._thread.is_alive(), "a simulator or its people raised an exception"

    @property
    def empty(self):
        self.check()
        return not self._scripts

    def _run(self):
        while not self._ending.wait(TICK):
            for trade in self._trades:
                with trade.end.lock:
                    trade.end.tick(time.monotonic())
            now = time.monotonic()
            for script, (trade, due) in self._scripts.copy().items():
                if due <= now:
                    with trade.end.lock:
                        wait = next(script, None)
                    if wait is None:
                        del self._scripts[script]
                    else:
                        self._scripts[script] = trade, now + wait / self._haste
            self._plant_system.repeat()
