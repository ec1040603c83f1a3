"""A Sparkplug host application that speaks only through Eclipse Tahu's codec."""

import json
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest
from paho.mqtt import client as paho
from paho.mqtt.subscribeoptions import SubscribeOptions

from tests.system.peers import PATIENCE, program, until

TAHU = Path(__file__).with_name("tahu")


class Tahu:
    def __init__(self):
        if not (TAHU / "node_modules").exists():
            pytest.skip("Eclipse Tahu's codec is not installed (it needs npm and `make test`)")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._node = subprocess.Popen([program("node"), TAHU / "codec.js"], **pipes)

    def _ask(self, given):
        print(json.dumps(given), file=self._node.stdin, flush=True)
        return json.loads(self._node.stdout.readline())

    def decode(self, data):
        return self._ask(data.hex())

    def encode(self, *metrics):
        """Each metric is a name, a type and a value."""
        listed = [dict(zip(("name", "type", "value"), m, strict=True)) for m in metrics]
        return bytes.fromhex(self._ask({"timestamp": 1, "metrics": listed}))

    def close(self):
        self._node.communicate()


class Message(NamedTuple):
    verb: str
    device: str
    qos: int
    retain: bool
    payload: dict

    @property
    def metrics(self):
        return {metric["name"]: metric for metric in self.payload.get("metrics", ())}

    @property
    def values(self):
        return {name: metric["value"] for name, metric in self.metrics.items()}


class Host:
    def __init__(self, port):
        self.tahu = Tahu()
        self._raw, self._decoded, subscribed = [], [], []
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        client.on_message = lambda _c, _u, message: self._raw.append(message)
        client.on_subscribe = lambda *_: subscribed.append(True)
        client.connect("127.0.0.1", port)
        options = SubscribeOptions(qos=2, noLocal=True, retainAsPublished=True)
        client.subscribe("spBv1.0/plant/#", options=options)
        client.loop_start()
        until(lambda: subscribed)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
        self.tahu.close()

    def heard(self, verb=None):
        for message in self._raw[len(self._decoded) :]:
            _, _, kind, node, *device = message.topic.split("/")
            assert node == "test"
            payload = self.tahu.decode(message.payload)
            self._decoded.append(
                Message(kind, "".join(device), message.qos, message.retain, payload)
            )
        return [message for message in self._decoded if verb in (None, message.verb)]

    def wait(self, verb, count=1, having=None):
        """The messages of this verb, with the values in `having`, once there are enough."""

        def found():
            fitting = [m for m in self.heard(verb) if (having or {}).items() <= m.values.items()]
            return len(fitting) >= count and fitting

        return until(found, f"{count} of {verb} {having}")

    def _publish(self, topic, payload, retain):
        self._client.publish(f"spBv1.0/{topic}", payload, 1, retain).wait_for_publish(PATIENCE)

    def state(self, online, timestamp, host="scada"):
        state = json.dumps({"online": online, "timestamp": timestamp})
        self._publish(f"STATE/{host}", state, retain=True)

    def rebirth(self):
        payload = self.tahu.encode(("Node Control/Rebirth", "Boolean", True))
        self._publish("plant/NCMD/test", payload, retain=False)

    def write(self, device, *metrics, retain=False):
        self._publish(f"plant/DCMD/test/{device}", self.tahu.encode(*metrics), retain)
