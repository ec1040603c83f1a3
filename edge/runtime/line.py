"""One line's loop: its devices take turns, each to run a waiting command or to be polled."""

from contextlib import suppress

from edge.config import LineConfig
from edge.links import Closable
from edge.runtime.device import Device
from edge.runtime.queue import Job, Queue
from edge.runtime.results import Results
from edge.runtime.supervisor import Worker, contain
from edge.runtime.tap import Meter, tap_for
from edge.store import Store
from protocols.contract import Clock
from protocols.errors import (
    CommandError,
    ContactLost,
    Interrupted,
    LinkDown,
    NotStored,
    Rejected,
    Unknown,
)

FIRST_BACKOFF = 0.25
MAX_BACKOFF = 5.0
LINK_BACKOFF = 1.0  # a dead link costs no neighbour anything, so it is tried more often
STORE_RETRY = 0.5
HUNG_AFTER = 10.0
OVERDUE_AFTER = 30.0


class Line:
    def __init__(
        self, config: LineConfig, link: Closable, store: Store, results: Results, clock: Clock
    ) -> None:
        self.name = config.name
        self.config = config
        self.link = link
        self.meter = Meter(clock)
        self._store = store
        self._results = results
        self._clock = clock
        self._queue = Queue(self._is_urgent)
        self.devices = {
            device.name: Device(
                device,
                tap_for(config.kind)(link, self.meter, clock),
                devices_on_line=len(config.devices),
                queue=self._queue,
                store=store,
                results=results,
                clock=clock,
            )
            for device in config.devices
        }
        for each in self.devices.values():
            each.neighbours = [d.driver for d in self.devices.values() if d is not each]
        self._due = dict.fromkeys(self.devices.values(), clock.monotonic())
        self._backoff = dict.fromkeys(self.devices.values(), 0.0)
        self._polls_owed = 0
        #: Devices that have had a stop since their last poll.
        self._just_stopped: set[str] = set()
        self._busy_since: float | None = None
        self.worker = Worker(f"line {self.name}", self._step, self._queue.wake, self._finish)

    def turn(self) -> float:
        """Do the next thing that is due, if any. Returns the seconds until another is."""
        device = min(self._due, key=self._due.__getitem__)
        wait = self._due[device] - self._clock.monotonic()
        # Commands alternate with polls, so that a flood of them leaves no device unwatched.
        if job := self._queue.take(urgent_only=self._polls_owed > 0 and wait <= 0):
            # One for a dead device takes long to fail, so all that live have a turn after it.
            living = sum(each.snapshot.quality == "good" for each in self._due)
            dead = self.devices[job.ref.device].snapshot.diagnosis is not None
            self._polls_owed = max(self._polls_owed, living * dead, 1)
            self._command(job)
        elif wait <= 0:
            self._polls_owed -= self._polls_owed > 0
            self._just_stopped.discard(device.name)
            if crash := contain(device.name, self._poll, device):
                self._back_off(device, internal(crash), MAX_BACKOFF)
            device.tap.flush()
            device.announce_alarms()
        else:
            return wait
        return 0.0 if self._queue else max(min(self._due.values()) - self._clock.monotonic(), 0.0)

    def check_progress(self) -> None:
        """From another thread: a line that is stuck cannot mark its own values as old."""
        now, since = self._clock.monotonic(), self._busy_since
        for device, due in list(self._due.items()):
            if device.snapshot.diagnosis is not None:
                continue
            if since is not None and now - since > HUNG_AFTER:
                device.lose(f"line {self.name} has hung for more than {HUNG_AFTER:g} s")
            elif device.snapshot.time and now - due > OVERDUE_AFTER:
                device.lose(f"line {self.name} is too busy to poll it")

    def _is_urgent(self, job: Job) -> bool:
        """Stops that are repeated, or that cannot get through, must not hold up one that can."""
        return job.is_stop and any(
            device.snapshot.diagnosis is None and device.name not in self._just_stopped
            for device in self._targets(job)
        )

    def _targets(self, job: Job) -> list[Device]:
        """Those that move material first, and those that take long to fail last."""
        if not job.command.whole_line:
            return [self.devices[job.ref.device]]
        return sorted(
            self.devices.values(),
            key=lambda device: (
                device.snapshot.diagnosis is not None,
                device.snapshot.points.get("activity") != "running",
            ),
        )

    def _step(self) -> None:
        self._busy_since = self._clock.monotonic()
        try:
            wait = self.turn()
        finally:
            self._busy_since = None
        if wait:
            self._queue.wait(min(wait, MAX_BACKOFF))  # so that the worker has a pulse

    def _finish(self) -> None:
        for job in sorted(
            self._queue.remove(lambda j: j.is_stop), key=self._is_urgent, reverse=True
        ):
            self._command(job)
        for device in self.devices.values():
            with suppress(ContactLost, NotStored):  # the next start mends this as after a kill
                device.driver.close()
        self.link.close()

    def _poll(self, device: Device) -> None:
        began, points = self._clock.monotonic(), device.snapshot.points
        try:
            self._due[device] = began + device.driver.poll()
            self._backoff[device] = 0.0
        except Interrupted:
            pass
        except LinkDown as error:
            self._back_off(device, str(error), LINK_BACKOFF)
        except ContactLost as error:
            self._back_off(device, str(error), MAX_BACKOFF)
        except NotStored as error:
            if device.snapshot.points is points:  # else it has reported, and its values are current
                device.lose(str(error))
            self._due[device] = self._clock.monotonic() + STORE_RETRY

    def _back_off(self, device: Device, diagnosis: str, most: float) -> None:
        device.lose(diagnosis)
        device.tap.fail()
        self._backoff[device] = min(max(2 * self._backoff[device], FIRST_BACKOFF), most)
        self._due[device] = self._clock.monotonic() + self._backoff[device]

    def _command(self, job: Job) -> None:
        devices = self._targets(job)
        if job.is_stop:
            self._just_stopped.update(device.name for device in devices)
        if crash := contain(
            job.ref.device, lambda: self._results.post(job.ref, self._run(job, devices))
        ):
            self._results.post(job.ref, Unknown("internal_error", internal(crash)))
        for device in devices:
            device.tap.flush()
            self._due[device] = min(self._due[device], self._clock.monotonic())

    def _run(self, job: Job, devices: list[Device]) -> object:
        try:
            self._begin(job)
        except Rejected as error:
            return error
        return _run_on_all(job, devices) if job.command.whole_line else _run_on(job, devices[0])

    def _begin(self, job: Job) -> None:
        if job.command.kind == "start" and self._store.outbox.full:
            raise Rejected("outbox_full", "the outbox is full, so no new work is started")
        if job.is_stop:  # it is safe to repeat, so it waits for no flush
            self._results.mark(job.ref, "started")
        else:
            self._mark_on_disk(job)
        if late := job.too_late(self._clock):  # checked last: a tired SD card can take seconds
            raise late

    def _mark_on_disk(self, job: Job) -> None:
        """A flush can take an SD card half a second. Stops that come meanwhile go first."""
        slip = self._results.begin(job.ref, lambda _: self._queue.wake())
        while not slip.saved:
            if slip.fault:
                raise Rejected("store_failed", slip.fault)
            if stop := self._queue.take(urgent_only=True):
                self._command(stop)
                if stop.voids(job):
                    raise stop.overtook()
            else:
                self._queue.wait_for_news(MAX_BACKOFF)


def _run_on(job: Job, device: Device) -> object:
    try:
        return device.execute(job)
    except CommandError as error:
        return error
    except (ContactLost, NotStored) as error:
        return Unknown("unconfirmed", str(error))


def _run_on_all(job: Job, devices: list[Device]) -> object:
    """Whatever becomes of it on one device, the next gets it."""
    ends: dict[str, object] = {}

    def run_on(device: Device) -> None:
        ends[device.name] = _run_on(job, device)

    for device in devices:
        if crash := contain(device.name, run_on, device):
            ends[device.name] = Unknown("internal_error", internal(crash))
    if errors := {name: end for name, end in ends.items() if isinstance(end, CommandError)}:
        causes = "; ".join(dict.fromkeys(error.message for error in errors.values()))
        return Unknown("unconfirmed", f"not confirmed by {', '.join(errors)}: {causes}")
    return {"devices": sorted(ends)}


def internal(crash: Exception) -> str:
    return f"internal error ({type(crash).__name__}); see the bridge's log"
