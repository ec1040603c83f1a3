"""The host name, the Ethernet port, and the shares of other computers, as systemd reads them."""

import re
import unicodedata
from ipaddress import IPv4Interface
from pathlib import Path

from edge.config.appliance import MOUNTED, MountTable, NetworkTable
from image.setup.places import Places, write
from image.setup.settings import Settings

DEFAULT_NAME = "plantbridge"
#: Comes before the image's own file, which asks for DHCP.
NETWORK_FILE = "systemd/network/50-plantbridge.network"
MOUNT_OPTIONS = "file_mode=0660,dir_mode=0770,soft,cache=none,actimeo=0,nosuid,nodev,noexec"


def hostname(settings: Settings) -> str:
    letters = unicodedata.normalize("NFKD", settings.bridge.name).encode("ascii", "ignore").decode()
    made = "-".join(re.findall("[a-z0-9]+", letters.lower()))[:63].strip("-")
    return settings.appliance.hostname or made or DEFAULT_NAME


def network_file(table: NetworkTable) -> str:
    # A USB adapter for the machines' own network must not get the same fixed address.
    ports = "eth0" if table.address else "eth*"
    lines = ["[Match]", f"Name={ports}", "[Network]"]
    if table.address:
        lines += [f"Address={IPv4Interface(table.address)}", "ConfigureWithoutCarrier=yes"]
    else:
        lines += ["DHCP=ipv4"]
    lines += [f"Gateway={table.gateway}"] if table.gateway else []
    lines += [f"DNS={server}" for server in table.dns]
    lines += [f"NTP={server}" for server in table.ntp]
    # The default identifier comes from the machine id, which is new at each boot.
    lines += ["[DHCPv4]", "ClientIdentifier=mac"]
    lines += ["UseDNS=no"] if table.dns else []
    lines += ["UseNTP=no"] if table.ntp else []
    return "\n".join(lines) + "\n"


def mount_units(places: Places) -> list[Path]:
    return sorted((places.run / "systemd/system").glob(f"{MOUNTED.name}-*mount"))


def write_mount(name: str, table: MountTable, password: str, places: Places) -> str:
    """Returns the unit to start."""
    unit = f"{MOUNTED.name}-" + name.replace("-", r"\x2d")
    login = places.generated / f"{name}.login"
    domain = f"domain={table.domain}\n" if table.domain else ""
    write(login, f"username={table.username}\npassword={password}\n{domain}", 0o600)
    user = places.bridge_user
    options = f"credentials={login},uid={user},gid={user},{MOUNT_OPTIONS}"
    options += ",vers=1.0" if table.smb1 else ""
    folder = places.run / "systemd/system"
    write(
        folder / f"{unit}.mount",
        "[Unit]\nStartLimitIntervalSec=0\n"
        f"[Mount]\nWhat={table.share}\nWhere={MOUNTED / name}\nType=cifs\n"
        f"Options={options}\nTimeoutSec=45\n",
    )
    write(folder / f"{unit}.automount", f"[Automount]\nWhere={MOUNTED / name}\n")
    return f"{unit}.automount"
