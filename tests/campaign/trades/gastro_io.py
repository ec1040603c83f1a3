"""Drinks: taps on UDP and on serial, with runs of identical pours, and credits from a till."""

from collections import deque
from decimal import Decimal
from itertools import count

from protocols.gastro_io.elements import Item
from protocols.gastro_io.simulator import Bar, SimulatedDevice
from tests.campaign.trade import Trade
from tests.system.peers import free_port


def devices(random):
    links = {"taps-udp": f'udp = "127.0.0.1:{free_port()}"', "taps-serial": 'serial = "taps"'}
    return [Taps(name, random(name), link) for name, link in links.items()]


class Taps(Trade):
    protocol = "gastro-io"

    def __init__(self, name, random, link):
        super().__init__(name, random, link, "address = 1\npoll_interval = 0.05\nmax_delay = 0.1")
        self._device = SimulatedDevice()
        self._device.poured, self._device.granted = deque(), deque()
        self.simulator = Bar({1: self._device}, answer_time=0.005)
        self._tables = count(1)

    def people(self):
        return [self._waiter(), self._till()]

    def _waiter(self):
        while self.open:
            self._pour(self.random.choice([1, 1, 2, 5]))
            yield self.random.uniform(0, 0.6)

    def _pour(self, times):
        product, table = self.random.randint(1, 9999), next(self._tables)
        item = Item(kind="dosing", waiter=7, table=table, product=product, quantity=Decimal(1))
        for _ in range(times):
            self._device.pour(item)

    def _till(self):
        while self.open:
            table = next(self._tables)
            args = {"product": 1, "quantity": 1, "table": table}
            yield from self.answer_to(self.order("credit", args, table))
            yield self.random.uniform(0, 1)

    def last_orders(self):
        self._pour(1)
        yield 0

    def made(self):
        return {"booking": [(i.table, i.product, i.quantity) for i in self._device.poured]}

    def recorded(self, _kind, data):
        return data["table"], data["product"], data["quantity"]

    def runs(self):
        return [credit.table for credit in self._device.granted]
