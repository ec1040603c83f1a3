"""The points, and where they and the commands' arguments lie on Modbus. No address ever moves."""

from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import get_args

from protocols.declaration import Block, Point, Register, Value
from protocols.errors import Rejected
from protocols.udcp import wire
from protocols.udcp.schema import Ending, FillAction, Topic
from protocols.udcp.settings import Settings

Values = Mapping[str, Value]

FIRST_CANISTER, CANISTER_STRIDE, MAPPED_CANISTERS = 232, 16, 48
NAME_BYTES = 16
DISPENSE_SLOTS = 16


def _word(name: str, address: int, doc: str, values: tuple[str, ...] = ()) -> Point:
    return Point(name, "enum" if values else "int", doc, Register(address, "uint16"), values=values)


def _flag(name: str, address: int, doc: str) -> Point:
    return Point(name, "bool", doc, Register(address, "uint16"))


def _text(name: str, address: int, length: int, doc: str) -> Point:
    return Point(name, "text", doc, Register(address, "string", length=length))


def _volume(name: str, address: int, doc: str) -> Point:
    return Point(name, "decimal", doc, Register(address, "uint32", 3), "mL")


def points(settings: Settings) -> list[Point]:
    declared = [
        _word("canisters", 16, "How many canisters are in use."),
        _word("low_canisters", 17, "How many of them are low."),
        Point("prompt_code", "int", "Code of the open prompt.", Register(18, "int32")),
        _word("prompt_kind", 20, "Kind of the open prompt.", wire.DIALOGS),
        _word("prompt_button_mask", 21, "Sum of the numbers of its buttons; 0 for none."),
        Point("prompt_buttons", "text", "Names of its buttons, with commas between."),
        _text("prompt", 100, 240, "Text of the open prompt."),
    ]
    for n in range(1, settings.canisters + 1):
        base, mapped = FIRST_CANISTER + CANISTER_STRIDE * (n - 1), n <= MAPPED_CANISTERS
        for offset, field, doc in (
            (0, "level", "Contents of canister {}."),
            (2, "size", "Size of canister {}."),
            (4, "warning", "Warning level of canister {}."),
            (6, "minimum", "Minimum level of canister {}."),
        ):
            register = Register(base + offset, "uint32") if mapped else None
            declared.append(
                Point(f"canister_{n}_{field}", "decimal", doc.format(n), register, "mL")
            )
        register = Register(base + 8, "string", length=NAME_BYTES) if mapped else None
        declared.append(Point(f"canister_{n}_name", "text", f"Colorant in canister {n}.", register))
    return declared


def record_points(_: Settings) -> list[Point]:
    declared = []
    for event, base in (("dispense", 30), ("purge", 40)):
        last = f"the last {event}"
        declared += [
            Point(f"{event}.seq", "int", f"The `seq` of {last}.", Register(base, "uint32")),
            _volume(f"{event}.volume", base + 2, f"All that {last} dosed."),
            Point(f"{event}.result_code", "int", f"Result of {last}.", Register(base + 4, "int32")),
            _word(f"{event}.ending", base + 6, f"How {last} ended.", get_args(Ending)),
            _flag(f"{event}.differs", base + 7, f"Whether {last} differs from its order."),
        ]
    return [
        *declared,
        Point("in_doubt.seq", "int", "The `seq` of the last doubt.", Register(50, "uint32")),
        Point("prompt.seq", "int", "The `seq` of the last prompt.", Register(52, "uint32")),
    ]


def _block(
    code: int, arguments: Sequence[Point], to_args: Callable[[Values], dict[str, object]] | None
) -> Block:
    return Block(code, lambda _: arguments, to_args and (lambda _, values: to_args(values)))


def _dispense_arguments() -> list[Point]:
    arguments = [_word("lot", 1002, "How many cans; 0 is one.")]
    for n in range(1, DISPENSE_SLOTS + 1):
        arguments += [
            _word(f"canister_{n}", 1000 + 3 * n, "A canister's number; 0 leaves the slot out."),
            _volume(f"amount_{n}", 1001 + 3 * n, "What that canister doses into each can."),
        ]
    return arguments


def _dispense(values: Values) -> dict[str, object]:
    canisters: dict[str, Decimal] = {}
    for n in range(1, DISPENSE_SLOTS + 1):
        number, amount = values[f"canister_{n}"], Decimal(values[f"amount_{n}"] or 0)
        if amount and not number:
            raise Rejected("bad_arguments", f"amount_{n} has no canister_{n}")
        if amount:
            canisters[str(number)] = canisters.get(str(number), 0) + amount
    return {"canisters": canisters, "lot": values["lot"] or 1}


def _reply(values: Values) -> dict[str, object]:
    """By the specification's numbers, so that an unwritten register presses nothing."""
    names = {number: name for name, number in wire.BUTTONS.items()}
    if not isinstance(number := values["button"], int) or number not in names:
        raise Rejected("bad_arguments", "button must be one bit of prompt_button_mask, as 4 for ok")
    return {"button": names[number], "code": values["code"] or None}


def _fill(values: Values) -> dict[str, object]:
    """An amount of 0 is meant: it empties a canister."""
    return {**values, "amount": None if values["action"] == "prepare" else values["amount"]}


_CANISTER = _word("canister", 1002, "The canister's number.")
_WHICH = (
    _word("canister", 1002, "The canister's number; 0 for all, or for `colorant`."),
    _text("colorant", 1003, NAME_BYTES, "A colorant's name."),
)
_BUTTON = (
    _word("button", 1002, "The button's number, as 4 for ok."),
    Point("code", "int", "Answer only this prompt; 0 for any.", Register(1003, "int32")),
)
_FILL = (
    _CANISTER,
    _word("action", 1003, "What to do.", get_args(FillAction)),
    Point("amount", "int", "For `add` and `set`.", Register(1004, "int32"), "mL"),
)

BLOCKS = {
    "dispense": _block(1, _dispense_arguments(), _dispense),
    "abort": Block(2),
    "reply": _block(3, _BUTTON, _reply),
    "purge": _block(4, _WHICH, None),
    "clean": _block(5, _WHICH, None),
    "reset": _block(6, [_flag("hard", 1002, "Initialize everything.")], None),
    "fill_canister": _block(7, _FILL, _fill),
    "set_colorant_name": _block(8, [_CANISTER, _text("name", 1003, NAME_BYTES, "The name.")], None),
    "machine_info": _block(9, [_word("topic", 1002, "What to ask.", get_args(Topic))], None),
    "version": Block(10),
    "service_window": Block(11),  # with no password: registers can be read back
}
