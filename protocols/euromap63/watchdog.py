"""Notices that the machine has forgotten the standing jobs, when it does not say so."""

from protocols.euromap63.intake import Intake
from protocols.euromap63.sessions import Sessions
from protocols.euromap63.standing import ALL, Standing
from protocols.euromap63.station import Station, Steps

#: On a machine that gives no status: seconds without a shot after which it is asked.
ASK_AFTER = 20.0


class Watchdog:
    def __init__(
        self, station: Station, sessions: Sessions, standing: Standing, intake: Intake
    ) -> None:
        self._station = station
        self._sessions = sessions
        self._standing = standing
        self._intake = intake
        self._since = self._asked_at = station.now
        #: The counters that the status has shown since the last shot, and when each came.
        self._counters: dict[int, float] = {}

    @property
    def is_blind(self) -> bool:
        """No status has come of the last time that it was asked for."""
        started, heard = self._standing.started_at.get("status"), self._intake.live.heard_at
        silent = started is not None and (heard is None or heard < started)
        return not self._standing.is_running("status") or (silent and self._is_overdue())

    @property
    def is_unsure(self) -> bool:
        """Nothing has shown yet whether the jobs outlived the last break in contact."""
        signs = self._standing.started_at.get("status", 0), self._intake.live.heard_at or 0
        return self._standing.is_running("status") and max(signs) < self._since

    def regain_contact(self) -> None:
        """The machine could not write while the share was away, so it gets time to go on."""
        self._since = self._station.now
        self._counters.clear()

    def next_step(self) -> Steps[None] | None:
        standing, now = self._standing, self._station.now
        for job, tail in self._intake.tails.items():
            started = standing.started_at.get(job)
            if tail.held_open and (started is None or now - started > 3 * ASK_AFTER):
                standing.restart(job)
        if self._shots_go_unreported():
            self._counters.clear()
            standing.restart("cycles")
        if not self.is_blind:
            return self._revive() if self._is_overdue() else None
        busy_at = max(self._asked_at, self._intake.shot_at or 0, *standing.started_at.values())
        return self._ask() if now - busy_at > ASK_AFTER else None

    def alarms(self) -> dict[str, str]:
        if self.is_blind and self._standing.is_running("status"):
            return {"no_status": "the machine took the status job, but writes no status"}
        return {}

    def _is_overdue(self) -> bool:
        live = self._intake.live
        last = max(self._since, live.heard_at or 0, self._standing.started_at.get("status", 0))
        return self._station.now - last > live.patience

    def _shots_go_unreported(self) -> bool:
        """The status has shown two more shots, long ago, and the shot report has had none."""
        intake, counters = self._intake, self._counters
        shown = list(counters.values())
        if intake.tails["cycles"].behind or (shown and (intake.shot_at or 0) >= shown[0]):
            counters.clear()
        elif len(shown) == 3:
            waited = self._station.now - shown[1] > intake.live.patience
            return waited and self._standing.is_running("cycles")
        elif intake.live.is_fresh and intake.live.counter is not None:
            counters.setdefault(intake.live.counter, self._station.now)
        return False

    def _revive(self) -> Steps[None]:
        yield from self._sessions.connect()
        if self._is_overdue() and not self._sessions.restarted:
            last_sign = self._intake.live.heard_at or self._since
            margin = self._station.settings.status_interval + 1
            shots_come = (self._intake.shot_at or 0) > last_sign + margin
            self._standing.restart(*(("status",) if shots_come else ALL))

    def _ask(self) -> Steps[None]:
        """With a job that does no harm if the machine takes it twice."""
        standing, self._asked_at = self._standing, self._station.now
        job = next(filter(standing.is_running, ("status", "current_alarms")), None)
        if job is None or not (yield from standing.is_remembered(job)):
            standing.restart(*filter(standing.is_running, ALL))
