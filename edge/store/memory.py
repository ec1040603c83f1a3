"""The folder, in a file system that lives in memory, for what must not wear the flash."""

import hashlib
import os
from pathlib import Path

SHARED_MEMORY = Path("/dev/shm")
OF_THE_SERVICE = Path("/run/plantbridge")


def runtime_folder() -> Path:
    """Made if need be. Raises `OSError`."""
    folder = _given() or SHARED_MEMORY / f"plantbridge-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise OSError(f"{folder} belongs to another user; set RUNTIME_DIRECTORY")
    return folder


def runtime_folders() -> list[Path]:
    """Where the bridges of this machine may have theirs."""
    given = _given()
    return [given] if given else [OF_THE_SERVICE, *sorted(SHARED_MEMORY.glob("plantbridge-*"))]


def name_for(state_dir: Path, part: str = "") -> str:
    """Several bridges may share the folder, so a file's name follows from the state directory."""
    return hashlib.sha256(os.fsencode(state_dir.resolve() / part)).hexdigest()[:24]


def _given() -> Path | None:
    given = os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0]
    return Path(given) if given else None
