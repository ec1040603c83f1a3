"""What a result file means: the records that it makes, and how its command ends."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from protocols.contract import Outcome
from protocols.declaration import Material
from protocols.errors import Failed, Unknown
from protocols.udcp import wire
from protocols.udcp.books import DISPENSES, Books, Want, Work
from protocols.udcp.orders import NAME_KEYS, ZERO, label
from protocols.udcp.schema import Dispensed, Dose, Ending, InDoubt, Purged
from protocols.udcp.settings import Settings
from protocols.udcp.slots import fingerprint
from protocols.udcp.wire import Canisters, Result

Record = Dispensed | Purged | InDoubt
NO_VOLUME = Decimal("0.000")


def settle(
    books: Books, work: Work | None, result: Result | None, known: Canisters, settings: Settings
) -> tuple[Books, list[Struct]]:
    """The books after a result, and what is committed with them.

    `work` is the command that it answers, if any. `result` is None if the file was refused.
    `known` names the canisters that the result does not.
    """
    books = replace(books, prompt=None, work=None if work else books.work)
    records: list[Struct] = []
    if result is None:
        if not work or work.doses:
            records.append(in_doubt(work, "bad_result"))
        if work:
            why = Unknown("bad_result", "the result cannot be read; see result.bad in the folder")
            records.append(Outcome(work.command_id, error=why))
        return books, records
    counts = not work or work.doses or has_new_doses(books, result)
    if made := _record(work, result, known, settings) if counts else None:
        records.append(made)
        books = replace(books, last_doses=_mark(result))
    if work and _lacks_name(work, result) and work.answered < len(NAME_KEYS):
        books = replace(books, work=replace(work, take_by=None, answered=work.answered + 1))
    elif work:
        records.append(_outcome(work, result, made))
    if text := fault(work, result):
        books = replace(books, driver_error=text)
    elif result.code == wire.OK and (result.doses or (work and work.moves)):
        books = replace(books, driver_error=None)
    return books, records


def fault(work: Work | None, result: Result) -> str | None:
    """The alarm's text. A driver with one code for every failure tells of a fault in words only."""
    told = result.message and work and work.moves and _ending(work, result) == "failed"
    return _complaint(result) if told or result.code >= wire.FIRST_DRIVER_ERROR else None


def has_new_doses(books: Books, result: Result | None) -> bool:
    """1.23 wants zeros from a command that doses nothing, but a driver may repeat the last."""
    return bool(result and result.doses and _mark(result) != books.last_doses)


def is_within(work: Work, result: Result) -> bool:
    """Whether all that was dosed is something that the command asked for."""
    names, dosed = {want.name for want in work.wants}, result.doses or {}
    if work.command == "purge":
        return not work.canisters or dosed.keys() <= set(work.canisters)
    return all(label(number, result.canisters[number]) in names for number in dosed)


def _mark(result: Result) -> str:
    doses = (result.doses or {}).items()
    return fingerprint(" ".join(f"{n} {d} {result.canisters[n].level}" for n, d in doses).encode())


def _ending(work: Work | None, result: Result) -> Ending:
    if result.code == wire.OK:
        return "completed"
    # Some drivers have one code for every failure, an abort included.
    return "aborted" if result.code == wire.ABORTED or (work and work.aborting) else "failed"


def _complaint(result: Result) -> str:
    why = result.message or wire.RESULT_TEXTS.get(result.code, "see the driver's error log")
    return f"the driver answered with result {result.code}: {why}"


def in_doubt(work: Work | None, reason: Literal["no_result", "bad_result", "no_doses"]) -> InDoubt:
    return InDoubt(
        command_id=work.command_id if work else None,
        command=work.command if work else None,
        reason=reason,
        ordered=_ordered(work),
    )


def _record(
    work: Work | None, result: Result, known: Canisters, settings: Settings
) -> Record | None:
    ended, was_to_dose = _ending(work, result), bool(work and work.doses)
    if result.doses is None:
        return in_doubt(work, "no_doses") if was_to_dose else None
    if not result.doses and (ended == "failed" or not was_to_dose):
        return None
    doses = [
        Dose(n, result.canisters[n].name or label(n, known.get(n)), quantity)
        for n, quantity in result.doses.items()
    ]
    common: dict[str, Any] = {
        "command_id": work.command_id if work else None,
        "ending": ended,
        "result_code": result.code,
        "message": result.message or None,
        "volume": sum(result.doses.values(), NO_VOLUME),
        "materials": _materials(work, doses),
        "doses": doses,
    }
    if work and work.command == "purge":
        strays = bool(work.canisters and result.doses.keys() - work.canisters)
        return Purged(**common, differs=strays or not doses or ended != "completed")
    order = work if work and work.command in DISPENSES else None
    return Dispensed(
        **common,
        differs=_differs(order.wants, doses, settings) if order else None,
        ordered=_ordered(order),
        lot=order.lot if order else None,
        product=order.product if order else None,
        base=order.base if order else None,
        can=order.can if order else None,
        extra=order.extra if order else {},
    )


def _lacks_name(work: Work, result: Result) -> bool:
    """Whether this is a `set_colorant_name` whose name does not show yet."""
    if not work.new_name:
        return False
    canister = result.canisters.get(work.canisters[0])
    return not canister or canister.name != work.new_name


def _outcome(work: Work, result: Result, made: Record | None) -> Outcome:
    try:
        return Outcome(work.command_id, _data(work, result, made))
    except Failed as failure:
        return Outcome(work.command_id, error=failure)


def _data(work: Work, result: Result, made: Record | None) -> Struct | Mapping[str, object] | None:
    """Some drivers answer an extension that they lack with success, so its effect is looked for."""
    if work.new_name:
        if _lacks_name(work, result):
            raise Failed("not_applied", "the driver does not show the new name")
        return {"canister": work.canisters[0], "name": work.new_name}
    if (ended := _ending(work, result)) != "completed":
        dosed = f"; {made.volume} mL were dosed" if isinstance(made, Dispensed | Purged) else ""
        raise Failed(
            "aborted" if ended == "aborted" else "driver_error", _complaint(result) + dosed
        )
    if work.command in ("machine_info", "version"):
        return _information(work.variant or work.command, result)
    if work.command == "fill_canister":
        canister = result.canisters.get(work.canisters[0], wire.Canister())
        if work.old_level is not None and canister.level == work.old_level:
            raise Failed("not_applied", "the driver reports success, and the level is the same")
        return {"canister": work.canisters[0], "level": canister.level}
    return None if isinstance(made, InDoubt) else made


def _information(topic: str, result: Result) -> Mapping[str, object]:
    if topic == "canisters" and result.canisters:
        return {"canisters": {str(n): canister for n, canister in result.canisters.items()}}
    if topic == "features" and (result.output is not None or result.features or result.error_log):
        return {"code": result.output, "features": result.features, "error_log": result.error_log}
    if topic == "version" and (result.output is not None or result.version):
        number = None if result.output is None else Decimal(result.output).scaleb(-4)  # 1.21.3
        return {"version": number, "text": result.version}
    if topic.endswith("_count") and result.output is not None:
        return {topic: result.output}
    raise Failed("no_output", "the driver reports success without an answer; it may lack this")


def _by_name(amounts: Iterable[tuple[str, Decimal]]) -> dict[str, Decimal]:
    totals: dict[str, Decimal] = defaultdict(Decimal)
    for name, amount in amounts:
        totals[name] += amount
    return dict(totals)


def _ordered(work: Work | None) -> list[Material]:
    if work is None:
        return []
    totals = _by_name((want.name, want.quantity) for want in work.wants)
    return [Material(name, quantity, work.unit) for name, quantity in totals.items()]


def _materials(work: Work | None, doses: list[Dose]) -> list[Material]:
    """Drivers report volumes, so an order in grams gives no `target`."""
    dosed = _by_name((dose.name, dose.quantity) for dose in doses)
    targets = {m.name: m.quantity if m.unit == "mL" else None for m in _ordered(work)}
    return [
        Material(name, dosed.get(name, NO_VOLUME), "mL", targets.get(name))
        for name in {**targets, **dosed}
    ]


def _differs(wants: tuple[Want, ...], doses: list[Dose], settings: Settings) -> bool | None:
    dosed = _by_name((dose.name, dose.quantity) for dose in doses)
    by_canister = {dose.canister: dose.quantity for dose in doses}
    if dosed.keys() != {want.name for want in wants}:
        return True
    targets = _by_name((want.name, want.volume or ZERO) for want in wants)
    for want in wants:
        if want.volume is None:
            continue
        percent = max(want.accuracy, settings.tolerance_percent)
        slack = max(targets[want.name] * percent / 100, settings.tolerance_ml)
        if abs(dosed[want.name] - targets[want.name]) > slack:
            return True
        if want.canister and by_canister.get(want.canister, ZERO) < want.volume - slack:
            return True
    return None if any(want.volume is None for want in wants) else False
