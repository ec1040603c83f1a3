"""The session layer (2.6): one request at a time, withdrawn if the machine does not take it."""

import re
import zlib
from typing import NamedTuple

from protocols.errors import ContactLost, NoReply
from protocols.euromap63 import answers
from protocols.euromap63.answers import Refusal
from protocols.euromap63.jobs import EOL
from protocols.euromap63.station import Station, Steps

#: Numbers to choose from until the machine has said how many it has.
ASSUMED_SESSIONS = 4
#: Seconds for the first try of two numbers, because some machines ignore session 0000.
FIRST_TRY = 1.5
#: Seconds for the answer to follow the request's deletion: if its file is there, and if not.
EMPTY_AFTER, MISSING_AFTER = 0.25, 2.0


class Reply(NamedTuple):
    #: False if the request was withdrawn.
    taken: bool
    refusal: Refusal | None = None
    #: Its own time ran out before `session_timeout`, so it tells nothing about the machine.
    expired: bool = False
    sent: bool = True


class Sessions:
    def __init__(self, station: Station) -> None:
        self._station = station
        #: Ids are digits, as 2.6.2.1 advises. The first four tell ours from another host's.
        self._ours = f"{1000 + zlib.crc32(station.settings.file_prefix.encode()) % 9000}"
        self._draft = f"{station.stem('request')}.NEW"
        self._count = 0
        self._proven: int | None = None
        self._misses = 0
        self._orphans: dict[str, float] = {}
        self.limit: int | None = None
        #: Since when a request has been out; None if there is none.
        self.asked_at: float | None = None
        #: When the machine last took a request.
        self.heard_at: float | None = None
        #: The machine has said that it started anew. Whoever acts on that clears it.
        self.restarted = False

    def withdraw_all(self) -> list[str]:
        """Clear away what an earlier run left. Returns the requests that nobody had taken."""
        station, withdrawn = self._station, []
        self.asked_at = None
        for name in sorted(station.folder.sizes()):
            if name == self._draft:
                station.folder.remove(name)
            elif re.fullmatch(r"SESS\d{4}\.(REQ|RSP)", name):
                text = station.text(name) or ""
                if self._is_ours(text[:8]) and station.folder.remove(name):
                    withdrawn += [text] * name.endswith("REQ")
                    self._heed(answers.session_answer(text))
        return withdrawn

    def connect(self) -> Steps[None]:
        while True:
            number = yield from self.free_number()
            hasty = self._proven is None and self._misses < 2
            reply = yield from self._exchange(number, "CONNECT", FIRST_TRY if hasty else None)
            if reply.taken or not hasty:
                break
        require(reply)
        if reply.refusal and reply.refusal.name != "interface_started":
            raise ContactLost(f"the machine refuses to connect: {reply.refusal}")

    def run(self, stem: str, job: bytes) -> Steps[Refusal | None]:
        """Have the machine begin a job that may be repeated. Raises `NoReply` if it does not."""
        number = yield from self.free_number()
        self._station.remove(f"{stem}.LOG")
        self._station.folder.write(f"{stem}.JOB", job)
        reply = yield from self.execute(number, stem)
        require(reply)
        return reply.refusal

    def execute(self, number: int, stem: str, by: float | None = None) -> Steps[Reply]:
        """From the time `by` on, the request is not put out, or is withdrawn."""
        command = f"EXECUTE {self._station.dialect.path(f'{stem}.JOB')}"
        return self._exchange(number, command, by=by)

    def free_number(self) -> Steps[int]:
        settings, began = self._station.settings, self._station.now
        numbers = range(min(settings.max_sessions or self.limit or ASSUMED_SESSIONS, 100))
        while not (free := self._free(numbers)):
            if self._station.now - began > 2 * settings.session_timeout:
                raise ContactLost("all session numbers are taken; remove old SESSnnnn.REQ files")
            yield
        if self._proven is None:
            return free[self._misses % min(len(free), 2)]
        return min(free, key=lambda number: (number != self._proven, number == 0))

    def _free(self, numbers: range) -> list[int]:
        """An answer that nobody fetches would block its number for ever, so it is removed."""
        station, files = self._station, self._station.folder.sizes()
        free, orphans = [], {}
        for number in numbers:
            request, response = session_files(number)
            if request in files:
                continue
            if response in files:
                since = self._orphans.get(response, station.now)
                text = station.text(response) or ""
                if self._is_ours(text[:8]):
                    self._heed(answers.session_answer(text))
                elif station.now - since < station.settings.session_timeout:
                    orphans[response] = since
                    continue
                station.folder.remove(response)
            free.append(number)
        self._orphans = orphans
        return free

    def _exchange(
        self, number: int, command: str, timeout: float | None = None, by: float | None = None
    ) -> Steps[Reply]:
        station, (request, response) = self._station, session_files(number)
        self._count += 1
        session_id = f"{self._ours}{self._count % 10000:04}"
        deadline = station.now + (timeout or station.settings.session_timeout)
        expires, self.asked_at = by is not None and by < deadline, station.now
        deadline = min(deadline, by or deadline)
        if not self._put(request, f"{session_id} {command};{EOL}".encode("ascii"), by):
            self.asked_at = None
            return Reply(taken=False, expired=True, sent=False)
        yield
        while (station.text(request) or "").startswith(session_id):
            if station.now >= deadline and station.folder.remove(request):
                if station.text(response) is None:
                    self.asked_at, self._misses = None, self._misses + 1
                    return Reply(taken=False, expired=expires)
                break
            yield
        answer = yield from self._answer(response, session_id)
        station.folder.remove(response)
        self.asked_at, self._proven, self.heard_at = None, number, station.now
        self._heed(answer)
        return Reply(True, answer.refusal if answer else None)

    def _put(self, request: str, data: bytes, by: float | None) -> bool:
        """A write to a share can take seconds, so the clock is read after it."""
        folder = self._station.folder
        folder.write(request if by is None else self._draft, data)
        if by is None or (self._station.now < by and folder.rename(self._draft, request)):
            return True
        folder.remove(self._draft)
        return False

    def _answer(self, name: str, session_id: str) -> Steps[answers.SessionAnswer | None]:
        """Any id will do, or none, but for that of another request of ours."""
        began = self._station.now
        while True:
            text = self._station.text(name)
            late = self._station.now - began >= (EMPTY_AFTER if text == "" else MISSING_AFTER)
            answer = answers.session_answer((text or "") + EOL * late)
            if answer and answer.id != session_id and self._is_ours(answer.id or ""):
                answer = None
            if answer or late:
                return answer
            yield

    def _is_ours(self, session_id: str) -> bool:
        return len(session_id) == 8 and session_id.startswith(self._ours)

    def _heed(self, answer: answers.SessionAnswer | None) -> None:
        if answer and answer.refusal and answer.refusal.name == "interface_started":
            self.restarted = True


def require(reply: Reply) -> None:
    if not (reply.taken or reply.expired):
        raise NoReply(
            "the machine takes no request; check that it is on, "
            "and that its EUROMAP 63 interface is set to this folder"
        )


def session_files(number: int) -> tuple[str, str]:
    return f"SESS{number:04}.REQ", f"SESS{number:04}.RSP"
