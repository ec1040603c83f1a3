"""The campaign in its one-minute form, and the proof that it can fail."""

import pytest

from protocols import registry
from tests.campaign import trades
from tests.campaign.campaign import run
from tests.campaign.patched import acknowledge_before_commit

FAULTS = "broker restart", "silent uplink", "full disk", "clock step"
FAULTS += "unplugged port", "line noise", "hung folder", "vanished folder"

pytestmark = pytest.mark.timeout(900)


def test_no_promise_is_broken(tmp_path):
    report = run(tmp_path, kills=40, seed=1)
    assert not report.breaches, str(report)
    assert report.figures["kills"] == 40
    assert all(report.figures[fault] for fault in FAULTS)
    assert all(device.recorded for device in report.devices)
    assert sum(device.ends["done"] for device in report.devices)


def test_acknowledging_before_the_commit_is_caught(tmp_path):
    report = run(tmp_path, 8, 1, ["gastro-io"], faults=False, sabotage=acknowledge_before_commit)
    assert "record lost" in dict(report.breaches), str(report)


def test_every_protocol_takes_part():
    assert trades.ALL.keys() == registry.PACKAGES.keys()
