"""Takes the config from the FAT partition if it is good, and keeps it on the data partition.

`config/current` is a link to the last good one, with the files that it names. Only the link's
rename puts a new one in force, so a power cut leaves the old one or the new one, whole.
"""

import hashlib
import os
import pwd
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from edge.config import ConfigError
from edge.config.text import read_text, read_toml
from edge.validation import show
from image.setup.places import Places, sync_folder, write
from image.setup.settings import CONFIG, Settings, read_settings

SECRETS = "secrets"

Files = dict[str, bytes]


def current(places: Places) -> Path:
    return places.data / "config/current"


def on_card(card: Path, name: str) -> Path:
    """Notepad adds .txt to a name, and Windows hides that."""
    path, noted = card / name, card / f"{name}.txt"
    return noted if noted.exists() and not path.exists() else path


def take(places: Places) -> Settings:
    """Raises `ConfigError`, in the card's own file names, and then has changed nothing."""
    files = _gather(places.card)
    trial = places.generated / "trial"
    try:
        _lay_out(files, trial, places)
        settings = read_settings(trial)
    except ConfigError as error:
        raise ConfigError(*(p.replace(f"{trial}/", "") for p in error.problems)) from None
    finally:
        shutil.rmtree(trial, ignore_errors=True)
    _keep(files, places)
    return settings._replace(folder=current(places))


def _gather(card: Path) -> Files:
    path = on_card(card, CONFIG)
    if not path.exists():
        raise ConfigError(f"{CONFIG}: is missing; put it beside this report")
    try:
        raw = read_toml(path, lambda _: None)
    except ConfigError as error:
        raise ConfigError(f"{CONFIG}: {error}") from None
    files, problems = {CONFIG: path.read_bytes()}, []
    for key, name in _named_files(raw):
        try:
            files[name] = _read_named(card, name)
        except ConfigError as error:
            problems.append(f"{CONFIG}: {key}: {show(name)} {error}")
    if problems:
        raise ConfigError(*problems)
    return files


def _named_files(table: dict[str, object], above: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict) and above.count(".") < 4:
            yield from _named_files(value, f"{above}{key}.")
        elif key.endswith("_file") and isinstance(value, str):
            yield above + key, value


def _read_named(card: Path, name: str) -> bytes:
    """As UTF-8 with plain line ends, since OpenSSL reads a key itself."""
    leaf = name.removeprefix(f"{SECRETS}/")
    plain = leaf.isprintable() and len(leaf.encode()) <= 200 and not set(leaf) & set("/\\:")
    if not (plain and leaf.strip(".")) or name in (CONFIG, SECRETS):
        raise ConfigError(f"must be a file beside {CONFIG}, or {SECRETS}/NAME")
    return read_text(on_card(card, name)).encode()


def _lay_out(files: Files, folder: Path, places: Places) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / SECRETS).mkdir(mode=0o700)  # systemd hands these to the bridge as credentials
    bridge = pwd.getpwnam(places.bridge_user).pw_uid
    for name, content in files.items():
        owner = -1 if PurePosixPath(name).parent.name == SECRETS else bridge
        write(folder / name, content, 0o400, owner)


def _keep(files: Files, places: Places) -> None:
    link = current(places)
    if _held(link) == files:  # so that an ordinary boot writes nothing
        return
    name = hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:16]
    _lay_out(files, link.with_name(name), places)
    (draft := link.with_name("next")).unlink(missing_ok=True)
    draft.symlink_to(name)
    sync_folder(link.parent)
    draft.replace(link)
    sync_folder(link.parent)
    for old in link.parent.iterdir():
        if old.name not in (name, link.name):
            shutil.rmtree(old, ignore_errors=True)


def _held(link: Path) -> Files:
    paths = (Path(top, name) for top, _, names in os.walk(link) for name in names)
    return {str(path.relative_to(link)): path.read_bytes() for path in paths}
