"""The machine's clocks, as a `Clock`."""

import ctypes
import time
from datetime import UTC, datetime

TIME_ERROR = 5  # adjtimex(2): no time service disciplines the clock
TIMEX_SIZE = 256  # at least `struct timex`; all zero asks and sets nothing


class SystemClock:
    monotonic = staticmethod(time.monotonic)

    def __init__(self) -> None:
        self._adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)

    def now(self) -> datetime:
        return datetime.now(UTC)

    def synced(self) -> bool:
        if self._adjtimex is None:
            return False
        state: int = self._adjtimex(ctypes.create_string_buffer(TIMEX_SIZE))
        return 0 <= state < TIME_ERROR
