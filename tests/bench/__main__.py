"""`make bench`, or `python -m tests.bench NAME...`. Ends with status 1 if a target is missed."""

import sys
import tempfile
from importlib import import_module
from pathlib import Path

from tests.system.site import Site


def main(names):
    missed = False
    for name in names:
        with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as site:
            for what, figure, met in import_module(f"tests.bench.{name}").measure(site):
                print(f"{'' if met is None else 'ok' if met else 'MISSED':6} {what}: {figure}")
                missed |= met is False
    return missed


if __name__ == "__main__":
    every = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
    sys.exit(main(sys.argv[1:] or every))
