"""Keeps the bridge's standing jobs running on the machine: two reports and the event logs."""

import re
import zlib
from typing import NamedTuple

from msgspec.structs import replace

from protocols.euromap63 import answers, jobs, tokens
from protocols.euromap63.answers import Refusal
from protocols.euromap63.catalog import Catalog
from protocols.euromap63.intake import Intake
from protocols.euromap63.sessions import Sessions
from protocols.euromap63.station import Station, Steps

REPORTS = ("cycles", "status")
ALL = (*REPORTS, "alarms", "changes", "current_alarms")
RUNNING = ("report_running", "event_running")
#: Refusals that no token can be the cause of.
BLAMELESS = ("too_many_jobs", "too_many_reports", "cannot_open_destination", "unsupported_command")
FIRST_RETRY, LAST_RETRY = 2.0, 300.0
#: Seconds to wait for a job's answer, where the bridge can go on without it.
PATIENCE = 1.5


class Setback(NamedTuple):
    refusal: Refusal
    delay: float
    since: float
    retried: bool = False


class Standing:
    def __init__(
        self, station: Station, sessions: Sessions, catalog: Catalog, intake: Intake
    ) -> None:
        self._station = station
        self._sessions = sessions
        self._catalog = catalog
        self._intake = intake
        #: Jobs to start again, each with whether it is surely not running.
        self._due: dict[str, bool] = {}
        self._setbacks: dict[str, Setback] = {}
        self._log_sizes: dict[str, int] = {}
        self._suspect: Refusal | None = None
        self._planned: tuple[object, dict[str, int]] = None, {}
        self.started_at: dict[str, float] = {}

    def asked(self, job: str) -> tuple[str, ...]:
        """Both reports have the same columns: time first and status last, as `rows` expects."""
        if job not in REPORTS:
            return ()
        known = self._station.state.known
        others = (token for token in self._station.parameters if token != tokens.STATUS)
        wanted = dict.fromkeys((*tokens.PSEUDO, tokens.COUNTER, *others, tokens.STATUS))
        lacking = {*known.unlisted, *known.refused}
        return tuple(token for token in wanted if token not in lacking)

    def is_running(self, job: str) -> bool:
        return job in self._station.state.started and job not in self._setbacks | self._due

    def restart(self, *which: str, stopped: bool = False) -> None:
        self._due |= dict.fromkeys(which, stopped)

    def start_afresh(self) -> None:
        """The machine was restarted. It has no jobs, and may have tokens that it refused before."""
        self._station.note(known=replace(self._station.state.known, refused=()))
        self.restart(*ALL, stopped=True)

    def next_step(self) -> Steps[None] | None:
        station, plan = self._station, self._plan()
        if self._suspect:
            return self._find_refused_tokens(self._suspect)
        for job in station.state.started.keys() - plan.keys():
            return self._retire(job)
        for job, signature in plan.items():
            if self._changes_columns(job) and not station.host.has_room:
                continue
            if setback := self._setbacks.get(job):
                due = not setback.retried and station.now >= setback.since + setback.delay
            else:
                due = station.state.started.get(job) != signature
            if due or job in self._due:
                return self._start(job, signature)
        return None

    def watch(self) -> None:
        """A job may fail at any time, and says so in its log (3.4)."""
        station = self._station
        for job in station.state.started.keys() & self._plan().keys() - self._due.keys():
            size = station.files.get(f"{station.stem(job)}.LOG")
            if size is not None and size != self._log_sizes.get(job):
                self._judge(job, answers.first_refusal(station.log(station.stem(job))))
                self._log_sizes[job] = size
            setback = self._setbacks.get(job)
            if setback and setback.retried and station.now - setback.since > 2 * PATIENCE:
                del self._setbacks[job]

    def is_remembered(self, job: str) -> Steps[bool]:
        """Ask for a job again. A machine that still has it refuses."""
        stem = self._station.stem(job)
        refusal = (yield from self._sessions.run(stem, self._text(job))) or (
            yield from self._refusal_of(stem)
        )
        return refusal is not None and refusal.name in RUNNING

    def alarms(self) -> dict[str, str]:
        station, found = self._station, {}
        reasons = {job: str(setback.refusal) for job, setback in self._setbacks.items()}
        reasons |= dict.fromkeys(self._wanted() - self._plan().keys(), "its limits allow no more")
        if self.is_running("alarms"):  # the list only adds to the log
            reasons.pop("current_alarms", None)
        for job, reason in reasons.items():
            found[f"{job}_refused"] = f"the machine does not run the {job} job: {reason}"
        trail, given = self._intake.tails["cycles"].trail, set(self.asked("cycles"))
        given -= set(trail.asked) - set(trail.columns)
        given &= set(self._intake.live.columns or given)
        if lacking := [token for token in station.parameters if token not in given]:
            found["unknown_parameter"] = f"the machine lacks {', '.join(lacking)}"
        return found

    def _wanted(self) -> set[str]:
        return {*REPORTS, *self._station.settings.events}

    def _plan(self) -> dict[str, int]:
        """The jobs that fit the machine's limits, each with the CRC of its text."""
        basis = self._station.state.known, self._catalog.info
        if basis != self._planned[0]:
            limit, plan = self._catalog.limit, [job for job in ALL if job in self._wanted()]
            plan = [j for j in plan if j in REPORTS or limit("MaxEvents", j.upper()) != 0]
            if limit("MaxReports") == 1:
                plan.remove("status")
            if most := limit("MaxJobs"):
                del plan[max(most - 1, 1) :]  # one is kept free for commands
            self._planned = basis, {job: zlib.crc32(self._text(job)) for job in plan}
        return self._planned[1]

    def _text(self, job: str) -> bytes:
        station = self._station
        stem = station.stem(job)
        mode: jobs.Mode = "APPEND" if job in self._intake.tails else "REWRITE"
        if job in REPORTS:
            timed = jobs.Cyclic(seconds=station.settings.status_interval)
            cyclic = timed if job == "status" else jobs.Cyclic(shots=1)
            asked = self.asked(job)
            command = station.dialect.report(stem, f"{stem}.DAT", asked, mode=mode, cyclic=cyclic)
        else:
            command = station.dialect.event(stem, job.upper(), f"{stem}.DAT", mode=mode)
        return station.job(stem, command)

    def _changes_columns(self, job: str) -> bool:
        return job == "cycles" and self._intake.tails[job].trail.asked != self.asked(job)

    def _start(self, job: str, signature: int) -> Steps[None]:
        station, stem = self._station, self._station.stem(job)
        text, asked, anew = self._text(job), self.asked(job), self._changes_columns(job)
        if not self._due.setdefault(job, False):
            yield from self._abort(job)
        self._due[job] = False  # from here on it may be running
        if anew:
            tail = self._intake.tails[job]
            if tail.has_files:
                yield from self._refusal_of(station.stem("abort"))
                tail.behind = True
            while tail.behind and tail.has_files:
                if not station.host.has_room:
                    return
                yield
            tail.begin_anew(asked)
        elif job == "status":
            self._intake.live.expect_status()
        elif job == "current_alarms":
            self._intake.alarms.expect_list()
        refusal = yield from self._sessions.run(stem, text)
        if not refusal:
            station.keep(started={**station.state.started, job: signature})
        del self._due[job]
        self.started_at[job] = station.now
        self._log_sizes[job] = station.folder.sizes().get(f"{stem}.LOG", -1)
        if setback := self._setbacks.get(job):
            self._setbacks[job] = setback._replace(since=station.now, retried=True)
        self._judge(job, refusal or answers.first_refusal(station.log(stem)))

    def _retire(self, job: str) -> Steps[None]:
        yield from self._abort(job)
        self._setbacks.pop(job, None)
        self._station.keep(
            started={j: s for j, s in self._station.state.started.items() if j != job}
        )

    def _abort(self, job: str) -> Steps[None]:
        """Its answer is of no interest: mostly it is that nothing of this name is running."""
        station, stem = self._station, self._station.stem("abort")
        command = jobs.abort("REPORT" if job in REPORTS else "EVENT", station.stem(job))
        yield from self._sessions.run(stem, station.job(stem, command))

    def _judge(self, job: str, refusal: Refusal | None) -> None:
        if refusal is None or refusal.name in RUNNING:
            return
        earlier = self._setbacks.get(job)
        if earlier and not earlier.retried:
            return
        delay = min(4 * earlier.delay, LAST_RETRY) if earlier else FIRST_RETRY
        self._setbacks[job] = Setback(refusal, delay, self._station.now)
        if job in REPORTS and refusal.layer != answers.SESSION and refusal.name not in BLAMELESS:
            self._suspect = refusal

    def _find_refused_tokens(self, refusal: Refusal) -> Steps[None]:
        """One unknown token fails a whole report, and the error need not name it."""
        station = self._station
        base, candidates = self.asked("cycles")[:2], self.asked("cycles")[2:]
        words = {word.rstrip(".,:") for word in re.split(r"[\s'\"]+", refusal.text)}
        found = [t for t in candidates if t in words or self._catalog.lacks(t)]
        found = [token for token in found if token not in tokens.PSEUDO]
        if not found and not (yield from self._is_refused(base)):
            found = yield from self._bisect(base, candidates)
        if found:
            known = station.state.known
            station.keep(known=replace(known, refused=(*known.refused, *found)))
            for job in REPORTS:
                if self._setbacks.pop(job, None):
                    self.restart(job, stopped=True)
        self._suspect = None

    def _bisect(self, base: tuple[str, ...], candidates: tuple[str, ...]) -> Steps[list[str]]:
        if not candidates or not (yield from self._is_refused((*base, *candidates))):
            return []
        if len(candidates) == 1:
            return list(candidates)
        half = len(candidates) // 2
        first = yield from self._bisect(base, candidates[:half])
        return first + (yield from self._bisect(base, candidates[half:]))

    def _is_refused(self, parameters: tuple[str, ...]) -> Steps[bool]:
        station, stem = self._station, self._station.stem("probe")
        text = station.job(stem, station.dialect.report(stem, f"{stem}.DAT", parameters))
        refusal = (yield from self._sessions.run(stem, text)) or (yield from self._refusal_of(stem))
        station.remove(f"{stem}.JOB", f"{stem}.LOG", *station.data_files(stem))
        return refusal is not None and refusal.name not in (*RUNNING, *BLAMELESS)

    def _refusal_of(self, stem: str) -> Steps[Refusal | None]:
        deadline = self._station.now + PATIENCE
        while True:
            log = self._station.log(stem)
            if (refusal := answers.first_refusal(log)) or 2 in log or self._station.now > deadline:
                return refusal
            yield
