"""JSON as the bridge writes and reads it: decimals are exact numbers, times are UTC."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import msgspec

from protocols.floats import shortest_decimal as shortest_decimal

encode = msgspec.json.Encoder(decimal_format="number").encode
decode = msgspec.json.Decoder(float_hook=Decimal).decode


def timestamp(moment: datetime) -> str:
    """To the millisecond. `isoformat` takes three times as long, and every message waits for it."""
    whole = encode(moment.astimezone(UTC)).decode()  # in quotes; the fraction only if there is one
    return whole[1:24] + "Z" if moment.microsecond else whole[1:20] + ".000Z"


def schema(kind: type) -> dict[str, Any]:
    """The JSON Schema of a struct, with its own properties at the top."""
    (reference,), definitions = msgspec.json.schema_components([kind])
    root = definitions.pop(reference["$ref"].rpartition("/")[2])
    patched: dict[str, Any] = _as_numbers(root | ({"$defs": definitions} if definitions else {}))
    return patched


def _as_numbers(node: Any) -> Any:
    """msgspec describes a decimal as a string, which is not how `encode` writes it."""
    if isinstance(node, list):
        return [_as_numbers(item) for item in node]
    if not isinstance(node, dict):
        return node
    if node.get("format") == "decimal":
        return {key: value for key, value in node.items() if key != "format"} | {"type": "number"}
    return {key: _as_numbers(value) for key, value in node.items()}
