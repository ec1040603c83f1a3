"""A config as the image reads it: the bridge's own checks, and those that hold only on the card."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from edge.config import Config, ConfigError, load
from edge.config.appliance import MOUNTED, OFFERED, ApplianceTable, read_password
from edge.config.text import read_toml

CONFIG = "plantbridge.toml"
STATE = Path("/var/lib/plantbridge")
ANYWHERE = ("0.0.0.0", "::")
LOOPBACK = ("127.0.0.1", "::1", "localhost")


class Settings(NamedTuple):
    folder: Path
    bridge: Config
    appliance: ApplianceTable

    def password(self, file: str) -> str:
        return read_password(self.folder / file)


def read_settings(folder: Path) -> Settings:
    path = folder / CONFIG
    bridge = load(path)
    raw = read_toml(path, lambda _: None)
    settings = Settings(folder, bridge, msgspec.convert(raw.get("appliance", {}), ApplianceTable))
    problems = [*_folders(settings), *_listeners(settings), *_local_broker(settings)]
    if problems:
        raise ConfigError(*(f"{path}: {problem}" for problem in problems))
    return settings


def _folders(settings: Settings) -> Iterator[str]:
    if settings.bridge.state_dir != STATE:
        yield f"bridge.state_dir: on the card the store lies in {STATE}; remove this key"
    mounts = [MOUNTED / name for name in settings.appliance.mounts]
    for line in settings.bridge.lines:
        folder = Path(line.target)
        writable = OFFERED in folder.parents or any(map(folder.is_relative_to, mounts))
        if line.kind == "folder" and not writable:
            yield (
                f"lines.{line.name}.folder: must be {OFFERED}/NAME, or lie in {MOUNTED}/NAME "
                "with a table [appliance.mounts.NAME]"
            )


def _listeners(settings: Settings) -> Iterator[str]:
    """A bridge that cannot have its port does not start, which would be too late to fall back."""
    table, modbus, web = settings.appliance, settings.bridge.modbus, settings.bridge.web
    wanted = {
        "modbus.listen": modbus.listen if modbus else None,
        "web.listen": web.listen if web else None,
    }
    taken = {22: "SSH", 53: "the resolver"}
    taken |= {21: "FTP"} if table.ftp else {}
    taken |= {139: "Samba", 445: "Samba"} if table.samba else {}
    taken |= {table.mosquitto.port: "Mosquitto"} if table.mosquitto else {}
    for key, address in wanted.items():
        if address is None:
            continue
        if address.host not in ANYWHERE + LOOPBACK:
            yield f"{key}: the bridge starts before the network is up; write 0.0.0.0:{address.port}"
        if (owner := taken.setdefault(address.port, key)) != key:
            yield f"{key}: {owner} has port {address.port}; take another"


def _local_broker(settings: Settings) -> Iterator[str]:
    broker, local = settings.bridge.broker, settings.appliance.mosquitto
    if broker is None or broker.address.host not in LOOPBACK:
        return
    if local is None:
        yield "mqtt.url: no broker runs on this box; name another, or add [appliance.mosquitto]"
    elif broker.tls or broker.address.port != local.port:
        yield f'mqtt.url: the broker on this box is "mqtt://127.0.0.1:{local.port}"'
    elif (broker.username, broker.password) != (
        local.username,
        settings.password(local.password_file),
    ):
        yield "mqtt: needs the username and password_file of [appliance.mosquitto]"
