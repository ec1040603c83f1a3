"""The machine's clocks, as a `Clock`."""

import ctypes
import time
from datetime import UTC, datetime

TIME_ERROR = 5  # adjtimex(2): no time service disciplines the clock
TIMEX_SIZE = 256  # at least `struct timex`. Its `modes` stays zero, so the call sets nothing


class SystemClock:
    monotonic = staticmethod(time.monotonic)

    def __init__(self) -> None:
        # `PyDLL` keeps Python's lock during the call, so all threads can share one buffer.
        self._adjtimex = getattr(ctypes.PyDLL(None), "adjtimex", None)
        self._timex = ctypes.create_string_buffer(TIMEX_SIZE)

    def now(self) -> datetime:
        return datetime.now(UTC)

    def synced(self) -> bool:
        if self._adjtimex is None:
            return False
        state: int = self._adjtimex(self._timex)
        return 0 <= state < TIME_ERROR
