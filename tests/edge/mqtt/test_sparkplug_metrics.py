from pathlib import Path

import pytest

from edge.config import load
from edge.mqtt.sparkplug import codec
from edge.mqtt.sparkplug.metrics import DeviceMetrics, _plain_names
from edge.runtime import Snapshot

EXAMPLES = sorted((Path(__file__).parents[3] / "config").glob("*.toml"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_case_sensitivity_metric_names_and_topics_dbirth_metrics(path):
    for device in load(path).devices:
        birth = list(DeviceMetrics(device).birth(Snapshot()))
        names = [name.lower() for name in codec.decode(codec.encode(birth, 1, 0))]
        assert len(set(names)) == len(birth)
        assert not set("".join(names)) & set("[],.@#:\\")


def test_tokens_become_plain_names_that_stay_apart():
    names = ["Zn[1,1]", "Zn_1_1", "@cc://imm/cm#//c.Counter", "@", "Öl"]
    assert list(map(_plain_names(names).get, names)) == [
        "Zn_1_1_2",
        "Zn_1_1",
        "cc_imm_cm_c_Counter",
        "_2",
        "Öl",
    ]
