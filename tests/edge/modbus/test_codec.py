from decimal import Decimal

import pytest

from edge.modbus.codec import encode
from protocols.declaration import Point, Register


@pytest.mark.parametrize(
    ("kind", "decimals", "value", "words"),
    [
        ("uint16", 0, True, [1]),
        ("uint16", 0, 65534, [0xFFFE]),
        ("uint16", 0, 65536, [0xFFFF]),
        ("uint16", 0, -2, [0xFFFF]),
        ("uint16", 0, "7", [0xFFFF]),
        ("int16", 1, Decimal("-15.3"), [0xFF67]),
        ("int16", 0, 40000, [0x8000]),
        ("uint32", 2, Decimal("69703.65"), [0x006A, 0x5BFD]),
        ("uint32", 2, None, [0xFFFF, 0xFFFF]),
        ("int32", 0, None, [0x8000, 0]),
        ("uint64", 2, Decimal("9999999999.99"), [0, 0xE8, 0xD4A5, 0x0FFF]),
        ("uint64", 0, Decimal("1e999999"), [0xFFFF] * 4),
        ("float32", 0, Decimal("1.5"), [0x3FC0, 0]),
        ("float32", 0, Decimal("1e39"), [0x7FC0, 0]),
    ],
)
def test_numbers(kind, decimals, value, words):
    point = Point("x", "decimal", "", Register(16, kind, decimals))
    assert encode(point, value) == words
    assert encode(point, value, low_word_first=True) == words[::-1]


@pytest.mark.parametrize(
    ("value", "words"), [("Aé", [0x41C3, 0xA900]), (None, [0, 0]), ("12345", [0xFFFF, 0xFFFF])]
)
def test_text_is_never_cut_or_swapped(value, words):
    point = Point("x", "text", "", Register(16, "string", length=4))
    assert encode(point, value, low_word_first=True) == words
