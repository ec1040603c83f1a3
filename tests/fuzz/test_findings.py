"""What the fuzzer has found. At these sizes a slow parser would outlast the suite's timeout."""

import pytest

from edge.config.text import MAX_BYTES, read_text
from protocols.euromap63 import importer


def test_a_file_of_carriage_returns_is_read(tmp_path):
    (path := tmp_path / "site.toml").write_bytes(b"a" + b"\r" * (MAX_BYTES - 6) + b"b\r\r\nc")
    assert read_text(path) == "a" + "\n" * (MAX_BYTES - 6) + "b\nc"


@pytest.mark.parametrize(("end", "recognized"), [("", False), (" [Machines]", True)])
def test_a_machine_ini_of_blank_lines_is_looked_through(end, recognized):
    assert importer.recognizes("\n" * MAX_BYTES + end) is recognized
