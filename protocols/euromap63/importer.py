"""Reads MACHINE.INI (2.8.2.5), in which EUROMAP 63 hosts list their machines."""

import re
import unicodedata
from collections.abc import Callable

FILE = "MACHINE.INI"
MOUNTS = "/mnt"
MAX_MACHINES = 247

Tables = dict[str, dict[str, object]]


def recognizes(text: str) -> bool:
    return bool(re.search(r"^[^\S\n]*\[\s*MACHINES\s*\]", text, re.I | re.M))


def convert(text: str, beside: str, warn: Callable[[str], None]) -> Tables:
    """The config's tables by name. `beside` is the file's folder. Raises `ValueError`."""
    sections, tables = _sections(text), Tables()
    owners: dict[str, str] = {}
    for unit, machine in enumerate(_machines(sections, warn), 1):
        keys = sections.get(_key(machine), {})
        if not (path := keys.get("SESSIONPATH")):
            raise ValueError(f"{machine} needs a section [{machine}] with a SESSIONPATH")
        folder, mount = _place(path, beside)
        if folder.lower() in owners:
            raise ValueError(f"{machine} and {owners[folder.lower()]} have the same SESSIONPATH")
        owners[folder.lower()] = machine
        name = _name(machine, unit, tables)
        tables[f"lines.{name}"] = {"folder": folder} | ({"mount": mount} if mount else {})
        device: dict[str, object] = {"protocol": "euromap63", "line": name, "modbus_unit": unit}
        if sessions := keys.get("MAXSESSIONS"):
            if not re.fullmatch(r"0*([1-9][0-9]{0,3}|10000)", sessions):
                raise ValueError(f"[{machine}]: MAXSESSIONS must be 1 to 10000, not {sessions}")
            device["max_sessions"] = int(sessions)
        if mount:
            warn(f"{name}: mount the share at {mount}, so that {folder} is {path}")
        tables[f"devices.{name}"] = device
    return tables


def _machines(sections: dict[str, dict[str, str]], warn: Callable[[str], None]) -> list[str]:
    listed = sections.get("MACHINES", {})
    for key, name in listed.items():
        if not key.isdigit() and _key(name) in sections:
            raise ValueError(f"the line for {name} in [MACHINES] must begin with a number")
        if key.isdigit() and not name:
            warn(f"{key}= in [MACHINES] names no machine")
    machines = [name for key, name in listed.items() if key.isdigit() and name]
    if not 1 <= len(machines) <= MAX_MACHINES:
        raise ValueError(f"[MACHINES] must list 1 to {MAX_MACHINES} machines, as 1=PRESS_1")
    for name, keys in sections.items():
        if "SESSIONPATH" in keys and name not in map(_key, machines):
            warn(f"[{name}] is not listed in [MACHINES], so it is left out")
    return machines


def _sections(text: str) -> dict[str, dict[str, str]]:
    sections: dict[str, dict[str, str]] = {}
    keys: dict[str, str] = {}
    for number, raw in enumerate(text.split("\n"), 1):
        # A path may begin with two slashes, so a comment must follow something other than `=`.
        line = re.sub(r"^(//|;|#).*|(?<=[^=\s])\s+(//|;|#\s).*", "", raw.strip())
        key, equals, value = line.partition("=")
        if match := re.fullmatch(r"\[(.*)\]", line):
            keys = sections.setdefault(_key(match[1]), {})
        elif equals:
            value = value.strip().strip("\"'\u201c\u201d")
            if keys.setdefault(_key(key), value) != value:
                raise ValueError(f"line {number}: {key.strip()} has another value already")
        elif line and sections:
            raise ValueError(f"line {number}: write a [section] or KEY=value, not {line[:60]!r}")
    return sections


def _key(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).upper().split())


def _place(path: str, beside: str) -> tuple[str, str | None]:
    """Where the folder will be on the bridge, and the mount point of its share."""
    parts = [part for part in re.split(r"[\\/]", path) if part not in ("", ".")]
    if re.match(r"[\\/]{2}", path):
        share, rest = parts[:2], parts[2:]
    elif re.match(r"[A-Za-z]:", path):
        share, rest = [path[0]], list(filter(None, [parts[0][2:], *parts[1:]]))
    else:
        return "/".join(["" if path[0] in "\\/" else beside.rstrip("/"), *parts]), None
    if not share or ".." in parts:
        raise ValueError(f"SESSIONPATH={path} names no folder of a share")
    mount = "/".join([MOUNTS, *share]).lower()
    return "/".join([mount, *rest]), mount


def _name(machine: str, unit: int, taken: Tables) -> str:
    name = re.sub(r"[^\w-]+", "-", _key(machine).lower()).strip("-")[:56] or "press"
    while f"devices.{name}" in taken:
        name += f"-{unit}"
    return name
