"""Writes config tables as TOML."""

import re
from collections.abc import Mapping

from edge import payload


def write_toml(tables: Mapping[str, Mapping[str, object]]) -> str:
    """A table's name is a word, or a word, a dot and any name, as `devices.pump-1`."""
    return "\n".join(
        f"[{'.'.join(map(_key, name.split('.', 1)))}]\n"
        + "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_key(str(k))} = {_value(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    # JSON's numbers, booleans and strings are TOML's too, but for a raw DEL.
    return payload.encode(value).decode().replace("\x7f", "\\u007f")
