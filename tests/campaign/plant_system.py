"""The bridge's customer: a subscriber, which repeats a command until it is answered."""

import json
import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from decimal import Decimal

from paho.mqtt import client as paho

from tests.system.peers import until

ROOT = "plantbridge/campaign"
REPEAT_AFTER = 1.0
#: The share of answered commands that are sent again all the same, within so many seconds.
NEEDLESS, NEEDLESS_WITHIN = 0.3, 8.0


@dataclass
class Order:
    device: str
    id: str
    command: str
    args: dict
    #: What this command alone leaves in the equipment's books each time that it runs. None if
    #: it leaves nothing of its own: a stop, or what lifts one.
    mark: object
    #: The final results that differ from each other, as they came.
    finals: list = field(default_factory=list)
    #: When it was sent while it had no final result.
    asked: list = field(default_factory=list, repr=False)
    #: Each result that differs from the others, with the time at which it came.
    heard: list = field(default_factory=list, repr=False)


class PlantSystem:
    def __init__(self, port, random, transcript):
        self._port, self._random = port, random
        self._transcript = transcript.open("wb")
        self._lock = threading.Lock()
        self._events = defaultdict(list)
        self._payloads = set()
        self._due = {}
        self._subscribed = self._echoed = False
        self.orders = {}
        self.good = set()
        #: Set by any device's state, which the bridge sends just ahead of its outbox.
        self.hears_bridge = threading.Event()
        self.redeliveries = self.repeats = 0
        #: Results that answer no command of ours.
        self.strays = []

    def __enter__(self):
        version = paho.CallbackAPIVersion.VERSION2
        self._client = client = paho.Client(version, "plant-system", clean_session=False)
        client.reconnect_delay_set(0.2, 0.2)
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        client.on_message = lambda _client, _data, message: self.hear(message)
        routes = "+/event/+", "+/result", "+/state", "campaign/echo"
        client.on_connect = lambda *_: client.subscribe([(f"{ROOT}/{r}", 1) for r in routes])
        client.connect("127.0.0.1", self._port)
        client.loop_start()
        until(lambda: self._subscribed, "the subscription")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
        self._transcript.close()

    def hear(self, message):
        device, route = message.topic.split("/")[2:4]
        body = json.loads(message.payload, parse_float=Decimal)
        with self._lock:
            if route == "echo":
                self._echoed = True
            elif route == "state":
                self.hears_bridge.set()
                self.good |= {device} if body["quality"] == "good" else set()
            elif (device, message.payload) in self._payloads:
                self.redeliveries += route == "event"
            else:
                self._payloads.add((device, message.payload))
                self._transcript.write(b"%b %b\n" % (message.topic.encode(), message.payload))
                self._file(device, route, body)

    def _file(self, device, route, body):
        if route == "event":
            self._events[device].append(body)
        elif body["command"] == "replay":
            return  # the collector's
        elif (order := self.orders.get(body["id"])) is None or order.device != device:
            self.strays.append(body)
        else:
            self._answer(order, body)

    def _answer(self, order, body):
        order.heard.append((time.monotonic(), body))
        if body["status"] != "accepted":
            order.finals.append(body)
            self._due.pop(order.id, None)
            if self._random.random() < NEEDLESS:
                self._due[order.id] = time.monotonic() + self._random.uniform(0, NEEDLESS_WITHIN)

    def events(self, device):
        """By `seq`, without exact repeats. It misses what a killed broker held."""
        with self._lock:
            return sorted(self._events[device], key=lambda event: event["seq"])

    def ambiguous_ids(self):
        with self._lock:
            ids = Counter(event["id"] for events in self._events.values() for event in events)
        return [event_id for event_id, times in ids.items() if times > 1]

    def ambiguous_seqs(self):
        with self._lock:
            seqs = Counter((name, e["seq"]) for name, each in self._events.items() for e in each)
        return [seq for seq, times in seqs.items() if times > 1]

    def order(self, device, command, args, mark):
        with self._lock:
            order = Order(device, f"c{len(self.orders) + 1:06}", command, args, mark)
            self.orders[order.id] = order
            self._due[order.id] = time.monotonic() + REPEAT_AFTER
        self._send(order)
        return order

    def repeat(self):
        now = time.monotonic()
        with self._lock:
            due = [self.orders[key] for key, when in self._due.items() if when <= now]
            for order in due:
                del self._due[order.id]
                if not order.finals:
                    self._due[order.id] = now + REPEAT_AFTER
        for order in due:
            self.repeats += 1
            self._send(order)

    def _send(self, order):
        if not order.finals:
            order.asked.append(time.monotonic())
        topic = f"{ROOT}/{order.device}/command/{order.command}"
        self._client.publish(topic, json.dumps({"id": order.id, "args": order.args}), qos=1)

    @property
    def answered(self):
        with self._lock:
            return all(order.finals for order in self.orders.values())

    def catch_up(self):
        """The broker keeps its order, so all that it took before the echo has then arrived."""
        self._client.publish(f"{ROOT}/campaign/echo", "null", qos=1)
        until(lambda: self._echoed, "the broker's echo")
