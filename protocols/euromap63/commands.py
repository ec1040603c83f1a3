"""Checks a command's arguments, and writes them as the commands of a job."""

import re
from datetime import datetime
from decimal import Decimal
from typing import Literal

from protocols.errors import BadName, Rejected
from protocols.euromap63 import jobs, schema, tokens
from protocols.euromap63.answers import Definition
from protocols.euromap63.catalog import Catalog
from protocols.euromap63.station import Station

_PART = r"[A-Za-z0-9_](?:[A-Za-z0-9_ .+-]*[A-Za-z0-9_+-])?"
_NAME = re.compile(rf"{_PART}(?:[\\/]{_PART})*")
_DEVICE = re.compile(r"(?:^|[\\/])(?:CON|PRN|AUX|NUL|COM\d|LPT\d) *(?:$|[.\\/])", re.I)


class Composer:
    def __init__(self, station: Station, catalog: Catalog) -> None:
        self._station = station
        self._catalog = catalog
        self._tokens = {p.name: token for token, p in station.parameters.items() if p.name}

    def tokens(self, names: tuple[str, ...]) -> tuple[str, ...]:
        found = tuple(self._tokens.get(name, name) for name in names)
        for token in found:
            if not tokens.is_token(token) or token in tokens.PSEUDO:
                raise Rejected("bad_token", f"{token[:60]!r} is not a parameter's token")
            if found.count(token) > 1:
                raise Rejected("bad_token", f"{token} is named twice")
            if self._catalog.lacks(token):
                raise Rejected("unknown_parameter", f"the machine lacks {token}; see get_ids")
        return found

    def set(self, values: dict[str, object]) -> list[str]:
        pairs = zip(self.tokens(tuple(values)), values.values(), strict=True)
        return [jobs.set_value(token, self._written(token, value)) for token, value in pairs]

    def sync_clock(self, args: schema.SyncClock) -> list[str]:
        clock = self._station.host.clock
        if not (args.force or clock.synced()):
            raise Rejected("clock_not_synced", "no time service vouches for the bridge's clock")
        local = clock.now().astimezone(self._station.settings.zone())
        return self.set({tokens.CLOCK: f"{local:%H%M%S%Y%m%d}"})

    def upload(self, args: schema.Upload) -> list[str]:
        if self._exists(args.file) and not args.overwrite:
            raise Rejected("file_exists", f"{args.file} is there; give overwrite to replace it")
        if args.start and args.start_at:
            raise Rejected("bad_arguments", "give start or start_at, not both")
        self._check_conditions(args.start)
        return self._transfer("UPLOAD", args, args.start or args.start_at)

    def download(self, args: schema.Transfer) -> list[str]:
        if not self._exists(args.file):
            raise Rejected("no_such_file", f"{args.file} is not in the shared folder")
        return self._transfer("DOWNLOAD", args, args.start_at)

    def transfer_timeout(self, args: schema.Transfer) -> float:
        """It counts from `start_at`, which must be to come: a machine would begin at once."""
        station, wait = self._station, 0.0
        if moment := args.start_at:
            now, zone = station.host.clock.now(), station.settings.zone()
            today = now.astimezone(zone).date()
            day = moment.date or today
            if 0 <= (day - today).days <= 1:
                wait = datetime.combine(day, moment.time, zone).timestamp() - now.timestamp()
            if not 0 < wait <= schema.MAX_WAIT:
                raise Rejected("out_of_range", "start_at must be within the next 24 hours")
            expires = station.host.command_expires
            if expires and (expires - now).total_seconds() <= wait:
                raise Rejected("expired", "start_at is after the time in `expires`")
        return wait + (args.timeout or station.settings.job_timeout)

    def report(self, args: schema.Report, names: tuple[str, ...], stem: str) -> list[str]:
        for one, other in (
            ("start", "start_at"),
            ("stop", "stop_at"),
            ("every_seconds", "every_shots"),
        ):
            if getattr(args, one) and getattr(args, other):
                raise Rejected("bad_arguments", f"give {one} or {other}, not both")
        self.tokens(names)
        self._check_conditions(args.start, args.stop, args.only_if)
        if (report_rows(args) or 0) > schema.MAX_REPORT_ROWS:
            raise Rejected("out_of_range", f"samples x sessions is over {schema.MAX_REPORT_ROWS}")
        cyclic = jobs.Cyclic(
            seconds=args.every_seconds,
            shots=args.every_shots,
            samples=args.samples,
            sessions=args.sessions,
        )
        command = self._station.dialect.report(
            stem,
            f"{stem}.DAT",
            ("DATE", "TIME", *names),
            start=args.start or args.start_at,
            stop=args.stop or args.stop_at,
            only=args.only_if,
            cyclic=cyclic if cyclic != jobs.Cyclic() else None,
        )
        return [command]

    def _check_conditions(self, *clauses: jobs.Condition | jobs.Filter | None) -> None:
        for clause in clauses:
            if clause and self.tokens((clause.token,)) != (clause.token,):
                raise Rejected("bad_token", f"a condition takes a token, not {clause.token}")

    def _written(self, token: str, value: object) -> str:
        written = jobs.constant(token, value)
        defined, known = self._catalog.define(token), tokens.standard(token)
        if defined and not defined.writable:
            raise Rejected("read_only", f"the machine does not let {token} be set")
        if known and known.kind == "code":
            if not (isinstance(value, str) and re.fullmatch(_code_form(token), value)):
                form = "HHMMSSYYYYMMDD" if token == tokens.CLOCK else "letters or digits"
                raise Rejected("bad_value", f"{token} must be text: {form}")
            return value
        kind = defined.kind if defined else known.kind if known else None
        if kind == "bool" and written not in ("0", "1"):
            raise Rejected("bad_value", f"{token} must be true or false")
        if kind == "number" and isinstance(value, str | bool):
            raise Rejected("bad_value", f"{token} must be a number")
        if kind == "text" and not isinstance(value, str):
            raise Rejected("bad_value", f"{token} must be text")
        if defined and defined.digits:
            _check_size(token, value if isinstance(value, str) else Decimal(written), defined)
        return written

    def _transfer(
        self, verb: Literal["UPLOAD", "DOWNLOAD"], args: schema.Transfer, start: jobs.Trigger
    ) -> list[str]:
        dialect, data_set = self._station.dialect, "ACTIVE"
        if args.archive and args.keyword:
            raise Rejected("bad_arguments", "give archive or keyword, not both")
        if args.archive:
            self._check_name("archive", args.archive)
            if self._catalog.limit("MaxArchives") == 0:
                raise Rejected("unsupported", "the machine has no archive")
            if not dialect.quotes and args.archive in (*tokens.KEYWORDS, "ACTIVE"):
                raise Rejected("bad_name", "archive must not be a word of the job language")
            data_set = dialect.name(args.archive)
        if args.keyword:
            offered = self._catalog.info.get(f"{verb.capitalize()}Types")
            if not tokens.is_token(args.keyword) or (
                isinstance(offered, list) and args.keyword not in offered
            ):
                raise Rejected("unsupported", f"the machine has no transfer {args.keyword}")
            data_set = args.keyword
        return [dialect.transfer(verb, args.file, data_set, start)]

    def _check_name(self, field: str, name: str) -> None:
        spaced = " " in name and not self._station.dialect.quotes
        if not _NAME.fullmatch(name) or _DEVICE.search(name) or spaced:
            raise Rejected(
                "bad_name", f"{field} must be a relative name of letters, digits and _ . + -"
            )

    def _exists(self, name: str) -> bool:
        """A data set is a file or a folder (3.10.5)."""
        self._check_name("file", name)
        folder, prefix = self._station.folder, self._station.settings.file_prefix
        stem = rf"(FNC_)?{prefix}([A-Z]{{2}}|\d{{6}})"
        ours = rf"{stem}(\.(JOB|LOG|DAT|OLD|NEW))?|SESS\d{{4}}\.(REQ|RSP)"
        if re.fullmatch(ours, re.split(r"[\\/]", name)[0], re.I):
            raise Rejected("bad_name", f"{name} is the name of a session or of a bridge's job")
        try:
            return folder.read(name, 0, 1) is not None or bool(folder.sizes(name))
        except BadName as error:
            raise Rejected("bad_name", str(error)) from None


def report_rows(args: schema.Report) -> int | None:
    """How many rows end this report, if that can be told beforehand."""
    if args.sessions:
        return args.sessions * (args.samples or 1)
    return None if args.every_seconds or args.every_shots or args.samples else 1


def _code_form(token: str) -> str:
    clock = r"([01]\d|2[0-3])[0-5]\d[0-5]\d\d{4}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    return f"(?a){clock}" if token == tokens.CLOCK else "[A-Za-z0-9]{1,5}"


def _check_size(token: str, value: str | Decimal, defined: Definition) -> None:
    if isinstance(value, str):
        if len(value) > defined.digits:
            raise Rejected("out_of_range", f"{token} takes {defined.digits} characters at most")
        return
    whole, _, fraction = f"{abs(value):f}".partition(".")
    if len(whole) > defined.digits or len(fraction) > defined.decimals:
        shape = f"{defined.digits} digits before the point and {defined.decimals} after it"
        raise Rejected("out_of_range", f"{token} takes {shape} at most")
