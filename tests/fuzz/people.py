"""What people write and type: the config, a MACHINE.INI, a saved trace, and words on a line."""

import io
import re
import tomllib
from contextlib import redirect_stdout, suppress
from pathlib import Path

import click

from edge import payload
from edge.cli import importing, send, trace
from edge.config import ConfigError, load
from edge.config.writing import write_toml
from edge.links import mounts
from edge.links.folder import split_name
from edge.modbus.layout import write_map
from edge.mqtt import documents
from protocols.errors import BadName
from tests.fuzz.faces import every_command, folder
from tests.fuzz.target import Target
from tests.fuzz.traffic import exchanges

EXAMPLES = Path(__file__).parents[2] / "config"
MACHINE_INI = (
    b"[MACHINES]\r\n1=PRESS_1\r\n2=Press 2 // new\r\n[PRESS_1]\r\nMAXSESSIONS=3\r\n"
    b'SESSIONPATH=\\\\server\\share\\m1\r\n[Press 2]\r\nSESSIONPATH="C:\\e63"\r\n'
)


def _saved(data):
    (path := folder() / "input").write_bytes(data)
    return path


def config(data):
    if re.search(rb"_file.*[/\\]", data):  # it might name a terminal, and wait for it
        return
    with suppress(ConfigError):
        loaded = load(_saved(data))
        write_map(loaded.devices, io.StringIO())
        for device in loaded.devices[:1]:
            documents.meta(device)


def machine_ini(data):
    try:
        tables = importing._convert(_saved(data), str.encode)
    except (ConfigError, ValueError):
        return
    read = tomllib.loads(write_toml(tables))
    assert {f"{kind}.{name}": t for kind in read for name, t in read[kind].items()} == tables


def command_line(data):
    """As a saved trace, as the arguments of `send`, as a name in a share, and as fstab."""
    path, text = _saved(data), data.decode(errors="replace")
    with suppress(click.UsageError), redirect_stdout(io.StringIO()):
        trace.decode.callback(path)
    _, command = every_command()[len(data) % len(every_command())]
    as_json, _, pairs = text.partition("\n")
    with suppress(click.UsageError):
        payload.encode(send.read_arguments(command, tuple(pairs.split("\n")[:20]), as_json))
    with suppress(BadName):
        assert not {"", ".", ".."} & set(split_name(text))
    list(mounts._rows(path))


def _configs():
    """Without their comments, which are most of their bytes."""
    texts = (path.read_bytes() for path in sorted(EXAMPLES.glob("*.toml")))
    for text in texts:
        yield re.sub(rb"(?m)^\s*#.*\n| +#.*", b"", text)
        yield re.sub(rb"(?m)^\s*#.*\n| +#.*", b"", re.sub(rb"(?m)^# ?(?=\w+ = |\[)", b"", text))


def _lines():
    for protocol in ("pignone", "gastro-io", "ulink"):
        yield b"\n".join(
            payload.encode({"protocol": protocol, "direction": way, "hex": data.hex(), "file": ""})
            for way, data in zip(("sent", "received"), exchanges(protocol)[-1], strict=True)
        )
    yield b'{"amount": 20}\nprices=1.5,2\nvalues={"a": 1}'
    yield b"//server/share /mnt/my\\040share cifs ro 0 0\n"
    yield b"jobs\\PBCY.JOB"


SETTINGS = (
    f"protocols.{n}.settings" for n in ("pignone", "gastro_io", "ulink", "euromap63", "udcp")
)
TARGETS = {
    "config": Target(
        config,
        _configs,
        ("edge.config.tables", "edge.config.appliance", "protocols.panel", *SETTINGS),
    ),
    "machine-ini": Target(machine_ini, lambda: [MACHINE_INI], ("protocols.euromap63.importer",)),
    "command-line": Target(command_line, _lines, ("protocols.registry", "protocols.service")),
}
