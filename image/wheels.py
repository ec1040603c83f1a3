"""The libraries inside the package, pinned by file name and hash in wheels.txt.

`python3 -m image.wheels` pins the newest ones that pyproject.toml allows.
"""

import hashlib
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).resolve().parent.parent
PINS = CHECKOUT / "image/wheels.txt"
EXTRAS = ("sparkplug",)
MACHINES = {"arm64": "aarch64", "amd64": "x86_64"}
PYTHONS = ("cp311", "cp313")  # of Debian 12 and 13
#: lgpio's own wheels end at Python 3.12. Adafruit builds it for later ones, on ARM only.
LGPIO = {
    ("arm64", "cp311"): "lgpio",
    ("arm64", "cp313"): "adafruit-lgpio",
    ("amd64", "cp311"): "lgpio",
}
#: colorzero asks for it, and nothing in the package imports it.
UNUSED = {"setuptools"}


class BuildError(Exception):
    pass


class Wheel(NamedTuple):
    sha256: str
    file: str

    @property
    def name(self) -> str:
        return self.file.split("-")[0]

    @property
    def version(self) -> str:
        return self.file.split("-")[1]

    @property
    def python(self) -> str | None:
        """The one Python that it is for, if it does not serve all."""
        abi = self.file.split("-")[-2]
        return abi if abi in PYTHONS else None

    def fits(self, architecture: str) -> bool:
        return self.file.endswith(("-any.whl", f"_{MACHINES[architecture]}.whl"))


def requirements() -> list[str]:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    return [*project["dependencies"], *(each for extra in EXTRAS for each in extras[extra])]


def pinned(architecture: str) -> list[Wheel]:
    wheels = (Wheel(*line.split()) for line in PINS.read_text().splitlines())
    return [wheel for wheel in wheels if wheel.fits(architecture)]


def fetch(wheels: list[Wheel], architecture: str, cache: Path) -> None:
    """Afterwards each is in the cache, and is the very file that was pinned."""
    for python in PYTHONS:
        missing = [
            f"{wheel.name}=={wheel.version}"
            for wheel in wheels
            if wheel.python in (python, None) and not (cache / wheel.file).exists()
        ]
        if missing:
            _download(["--no-deps", *missing], architecture, python, cache)
    for wheel in wheels:
        if not (path := cache / wheel.file).exists():
            raise BuildError(f"pip did not bring {wheel.file}; pin anew: python3 -m image.wheels")
        if _sha256(path) != wheel.sha256:
            raise BuildError(f"{path} is not the file that is pinned; delete it and try again")


def _download(wanted: Iterable[str], architecture: str, python: str, folder: Path) -> None:
    glibcs = ("2014", *(f"_2_{minor}" for minor in range(17, 35)))
    command = [sys.executable, "-m", "pip", "download", "-qq", "--disable-pip-version-check"]
    command += [f"--platform=manylinux{glibc}_{MACHINES[architecture]}" for glibc in glibcs]
    command += ["--only-binary=:all:", f"--python-version={python[2:]}", f"--dest={folder}"]
    if subprocess.run([*command, *wanted]).returncode:
        raise BuildError(f"pip could not fetch the libraries for {architecture}, {python}")


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def pin() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for architecture in MACHINES:
            for python in PYTHONS:
                lgpio = [name] if (name := LGPIO.get((architecture, python))) else []
                _download([*requirements(), *lgpio], architecture, python, Path(scratch))
        wheels = [Wheel(_sha256(path), path.name) for path in sorted(Path(scratch).iterdir())]
    PINS.write_text("".join(f"{w.sha256}  {w.file}\n" for w in wheels if w.name not in UNUSED))


if __name__ == "__main__":
    pin()
