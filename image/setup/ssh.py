"""SSH for root, by the keys on the FAT partition. It needs no config, so it can mend a bad one."""

import subprocess
from pathlib import Path

from edge.config import ConfigError
from edge.config.text import read_text
from image.setup.intake import on_card
from image.setup.places import Places, write

KEYS = "authorized_keys"


def set_up_ssh(places: Places) -> list[str]:
    """Returns lines for the report."""
    if not (path := on_card(places.card, KEYS)).exists():
        return [f"SSH: off; there is no {KEYS}"]
    try:
        keys, notes = _read_keys(path)
    except ConfigError as error:
        return [f"SSH: off; {KEYS} {error}"]
    if not keys:
        return [f"SSH: off; {KEYS} holds no key", *notes]
    host = _host_key(places)
    write(places.generated / KEYS, "".join(f"{key}\n" for key in keys))
    return [f"SSH: on for root, keys: {len(keys)}; this box's host key is {host}", *notes]


def _read_keys(path: Path) -> tuple[list[str], list[str]]:
    text = read_text(path)
    if "PRIVATE KEY" in text or "PuTTY-User-Key-File" in text:
        raise ConfigError("holds a private key; put the public one (.pub) in its place")
    if "BEGIN SSH2 PUBLIC KEY" in text:
        raise ConfigError("is in PuTTY's form; paste the one line that PuTTYgen shows at its top")
    keys, notes = [], []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("#"):
            continue
        if _fingerprint("-", line):
            keys.append(line)
        else:
            notes.append(f"{KEYS}: line {number} is no public key; each key is one whole line")
    return keys, notes


def _host_key(places: Places) -> str:
    kept = places.data / "ssh/host_key"
    if not kept.exists():
        made = places.generated / "host_key"
        command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", str(made)]
        subprocess.run(command, capture_output=True, text=True, check=True)
        write(kept, made.read_bytes(), 0o600)
        made.unlink()
    return _fingerprint(str(kept))


def _fingerprint(file: str, text: str = "") -> str:
    """Empty for what is no key."""
    ran = subprocess.run(["ssh-keygen", "-l", "-f", file], input=text.encode(), capture_output=True)
    return "" if ran.returncode else ran.stdout.split()[1].decode()
