"""What the machine says of itself in GETINFO and GETID. A machine may answer neither."""

import re

from msgspec.structs import replace

from protocols.euromap63 import answers, tokens
from protocols.euromap63.answers import Definition
from protocols.euromap63.sessions import Sessions
from protocols.euromap63.settings import keeps_ascii
from protocols.euromap63.station import MAX_ANSWER, MAX_LIST, Station, Steps

#: Seconds that the standing jobs wait for the answers. One that comes later still counts.
PATIENCE = 1.5
#: Seconds without growth after which an answer is read: if the job is done, and if it is not.
DONE_AFTER, QUIET_AFTER = 0.04, 1.0


class Catalog:
    def __init__(self, station: Station, sessions: Sessions) -> None:
        self._station = station
        self._sessions = sessions
        self._read: dict[str, int] = {}
        self.info: answers.Info = {}
        self.definitions: dict[str, Definition] = {}
        #: Whether `definitions` is the machine's whole list.
        self.complete = False

    def ask(self) -> Steps[None]:
        station, awaited = self._station, []
        for job in ("info", "ids"):
            stem = station.stem(job)
            station.remove(f"{stem}.DAT")
            self._read.pop(job, None)
            command = station.dialect.get("GETINFO" if job == "info" else "GETID", f"{stem}.DAT")
            if not (yield from self._sessions.run(stem, station.job(stem, command))):
                awaited.append(job)
        deadline = station.now + PATIENCE
        while station.now < deadline and any(map(self._may_come, awaited)):
            yield

    def update(self) -> None:
        """Read an answer that has come, or has grown."""
        station = self._station
        for job, take in (("info", self._take_info), ("ids", self._take_ids)):
            stem = station.stem(job)
            size = station.files.get(f"{stem}.DAT")
            if size is None or size == self._read.get(job):
                continue
            if station.quiet(f"{stem}.DAT") >= (
                DONE_AFTER if 2 in station.log(stem) else QUIET_AFTER
            ):
                take(f"{stem}.DAT")
                self._read[job] = size

    def define(self, token: str) -> Definition | None:
        """By 3.11 a machine may list an array once, with its highest indices."""
        if token in self.definitions or "[" not in token:
            return self.definitions.get(token)
        base = token.partition("[")[0] + "["
        family = [name for name in self.definitions if name.startswith(base)]
        if len(family) == 1:
            wanted, most = _indices(token), _indices(family[0])
            pairs = zip(wanted, most, strict=False)
            if wanted and len(wanted) == len(most) and all(0 < a <= b for a, b in pairs):
                return self.definitions[family[0]]
        return None

    def lacks(self, token: str) -> bool:
        return self.complete and self.define(token) is None

    def limit(self, item: str, event: str | None = None) -> int | None:
        found = self.info.get(item)
        number = found.get(event or "") if isinstance(found, dict) else found
        return number if isinstance(number, int) else None

    def alarms(self) -> dict[str, str]:
        units, wrong = self._station.state.known.units, []
        for token, parameter in self._station.parameters.items():
            theirs, ours = units.get(token), parameter.label
            if ours and theirs in tokens.UNITS.values() and theirs != tokens.spell(ours):
                wrong.append(f"{token} is in {theirs}, not {ours}")
        mend = "set `unit` on each in `parameters`"
        return {"unit_differs": f"{'; '.join(wrong[:10])}; {mend}"} if wrong else {}

    def _may_come(self, job: str) -> bool:
        log = self._station.log(self._station.stem(job))
        return job not in self._read and not answers.first_refusal(log)

    def _take_info(self, name: str) -> None:
        station = self._station
        self.info = answers.info(station.text(name, MAX_ANSWER) or "")
        self._sessions.limit = self.limit("MaxSessions")
        if encoding := _encoding(str(self.info.get("CharDef") or "")):
            station.keep(known=replace(station.state.known, encoding=encoding))

    def _take_ids(self, name: str) -> None:
        station = self._station
        shared: dict[Definition, Definition] = {}  # thousands of tokens have a few dozen forms
        found = answers.definitions(station.text(name, MAX_LIST) or "")
        self.definitions = {token: shared.setdefault(form, form) for token, form, _ in found}
        self.complete = bool(self.definitions) and station.files[name] <= MAX_LIST
        ours = {token: form for token in station.parameters if (form := self.define(token))}
        known = replace(
            station.state.known,
            kinds={token: form.kind for token, form in ours.items()},
            units={token: form.unit for token, form in ours.items() if form.unit},
            unlisted=tuple(t for t in station.parameters if self.complete and t not in ours),
        )
        station.keep(known=known)


def _indices(token: str) -> list[int]:
    match = re.fullmatch(r"[^\[]+\[(\d{1,6}(?:,\d{1,6})*)\]", token)
    return [int(index) for index in match[1].split(",")] if match else []


def _encoding(char_def: str) -> str | None:
    name = f"cp{char_def.strip()}" if char_def.strip().isdigit() else char_def.strip()
    return name if re.fullmatch(r"[\w -]{1,20}", name, re.A) and keeps_ascii(name) else None
