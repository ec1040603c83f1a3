"""The working data of section 4.2: elements such as `K#7;T#41;BE17:2`, read and written."""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Literal, TypeGuard

from msgspec import Struct

Kind = Literal["bon", "dosing", "credit"]

WAITER, TABLE, CLEAR = "K#", "T#", "B!"
#: 4.2.2: what an element is, what its first argument numbers, and how many arguments it can have.
ITEMS: dict[str, tuple[Kind, Literal["product", "channel"], int]] = {
    "B>": ("bon", "product", 3),
    "BE": ("dosing", "product", 2),
    "BF": ("credit", "product", 2),
    "C>": ("bon", "channel", 2),
    "CE": ("dosing", "channel", 2),
    "CF": ("credit", "channel", 2),
}
WHOLE = re.compile(r"0*[0-9]{1,9}")
REAL = re.compile(r"[+-]?(0*[0-9]{1,9}(\.[0-9]{0,6})?|\.[0-9]{1,6})")
BLANKS = " \t\r\n"


class Item(Struct, frozen=True, kw_only=True):
    """A booking or a credit, with the waiter and table that were named before it."""

    kind: Kind
    waiter: int | None = None
    table: int | None = None
    product: int | None = None
    channel: int | None = None
    quantity: Decimal = Decimal(1)
    price: Decimal | None = None


class Cleared(Struct, frozen=True):
    """`B!`"""


class Garbled(Struct, frozen=True):
    """A known element whose arguments make no sense."""

    raw: str
    reason: str
    waiter: int | None = None
    table: int | None = None


class Foreign(Struct, frozen=True):
    """An unknown element, which 4.2.1 says to skip."""

    raw: str


Element = Item | Cleared | Garbled | Foreign


def read(data: str) -> Iterator[Element]:
    """`K#` and `T#` yield nothing: each holds until the next of its kind, or the end of `data`."""
    named: dict[str, int | None] = {WAITER: None, TABLE: None}
    for raw in data.split(";"):
        text = raw.strip(BLANKS)
        code, rest = text[:2], text[2:]
        try:
            if code in named:
                named[code] = None  # if this one is garbled, the last must not be billed for it
                named[code] = _whole("waiter" if code == WAITER else "table", rest.strip(BLANKS))
            elif code in ITEMS:
                yield _item(code, rest, named[WAITER], named[TABLE])
            elif code == CLEAR:
                yield _cleared(rest)
            elif text:
                yield Foreign(raw)
        except ValueError as error:
            yield Garbled(raw, str(error), named[WAITER], named[TABLE])


def is_order(element: Element) -> TypeGuard[Item | Cleared]:
    """Whether it is something that a master tells a device."""
    return isinstance(element, Cleared) or (isinstance(element, Item) and element.kind == "credit")


def write(item: Item) -> str:
    by = "channel" if item.product is None else "product"
    (code,) = (code for code, row in ITEMS.items() if row[:2] == (item.kind, by))
    named = (f"{c}{n};" for c, n in ((WAITER, item.waiter), (TABLE, item.table)) if n is not None)
    price = "" if item.price is None else f":{item.price:f}"
    return f"{''.join(named)}{code}{getattr(item, by)}:{item.quantity:f}{price};"


def _item(code: str, rest: str, waiter: int | None, table: int | None) -> Item:
    kind, by, most = ITEMS[code]
    arguments = [argument.strip(BLANKS) for argument in rest.replace(",", ":").split(":")]
    if any(arguments[most:]):  # perhaps a decimal comma, which must not be read as two numbers
        raise ValueError(f"{code} takes at most {most} arguments")
    first, quantity, price = [*arguments, "", ""][:3]
    number = _whole(by, first)
    return Item(
        kind=kind,
        waiter=waiter,
        table=table,
        product=number if by == "product" else None,
        channel=number if by == "channel" else None,
        quantity=_real("quantity", quantity or "1"),
        price=_real("price", price) if price else None,
    )


def _cleared(rest: str) -> Cleared:
    if rest:
        raise ValueError(f"{CLEAR} takes no arguments")
    return Cleared()


def _whole(name: str, text: str) -> int:
    if not WHOLE.fullmatch(text):
        raise ValueError(f"the {name} is not a whole number of up to 9 digits")
    return int(text)


def _real(name: str, text: str) -> Decimal:
    if not REAL.fullmatch(text):
        raise ValueError(f"the {name} is not a number of up to 9 digits and 6 decimals")
    return Decimal(text)
