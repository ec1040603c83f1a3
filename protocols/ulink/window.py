"""How long a command may still go to the plant."""

from datetime import datetime
from math import inf

from protocols.contract import Clock

TRY_WITHIN = 30.0  # seconds from being due, as the box allows any command


class Window:
    """Open for the command's `time_left`. A prescribed wait moves it on, never past `expires`."""

    def __init__(
        self, clock: Clock, time_left: float, max_wait: float, expires: datetime | None
    ) -> None:
        now = clock.monotonic()
        self._clock = clock
        self._closes = now + time_left
        self._waits_until = now + max_wait
        self._expires = expires
        self._expires_by_timer = now + self._by_the_clock()

    @property
    def until_expiry(self) -> float:
        """By the timer and by the time of day, so that a step of the clock gains it nothing."""
        return min(self._expires_by_timer - self._clock.monotonic(), self._by_the_clock())

    @property
    def left(self) -> float:
        return min(self._closes - self._clock.monotonic(), self.until_expiry)

    def allow_wait(self, seconds: float) -> bool:
        """Stay open for a try after that wait. False if the command may not wait so long."""
        due = self._clock.monotonic() + seconds
        if due > self._waits_until or seconds >= self.until_expiry:
            return False
        self._closes = max(self._closes, min(due + TRY_WITHIN, self._waits_until))
        return True

    def renew(self) -> None:
        """For the next request of a command that has several."""
        self._closes = self._clock.monotonic() + TRY_WITHIN

    def _by_the_clock(self) -> float:
        return (self._expires - self._clock.now()).total_seconds() if self._expires else inf
