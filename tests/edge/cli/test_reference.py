import json
import tomllib
from pathlib import Path

import jsonschema
import pytest

from edge.cli.reference import config_schema, pages
from protocols import registry

ROOT = Path(__file__).parents[3]


def test_the_reference_is_current():
    kept = {path.name: path.read_text("utf-8") for path in (ROOT / "docs/reference").iterdir()}
    assert kept == pages(), "run `make reference`"


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.toml")), ids=lambda path: path.name)
def test_the_schema_takes_each_example_and_catches_a_typo(path):
    schema, config = json.loads(config_schema()), tomllib.loads(path.read_text("utf-8"))
    jsonschema.validate(config, schema)
    next(iter(config["devices"].values()))["adress"] = 1
    with pytest.raises(jsonschema.ValidationError, match="adress"):
        jsonschema.validate(config, schema)


@pytest.mark.parametrize("protocol", registry.PACKAGES)
def test_every_protocol_can_be_scanned_for_and_traced(protocol):
    assert all(map(registry.service(protocol).probes, registry.declaration(protocol).links))
