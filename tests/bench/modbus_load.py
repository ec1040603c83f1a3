"""Ten Modbus clients: flat out beside a bare pymodbus server, and paced beside the serial line."""

import selectors
import socket
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context

from tests.bench.forecourt import IdleHeads
from tests.system.peers import free_port, listening, running, until

CLIENTS = 10
READ = bytes.fromhex("0001 0000 0006 01 03 0000 0078")  # the header and 104 registers of points
REPLY_SIZE = 9 + 2 * 0x78
BARE = """
import logging, sys
logging.disable()
from pymodbus.server import StartTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
device = SimDevice(1, SimData(0, count=1000, datatype=DataType.REGISTERS))
StartTcpServer(device, address=("127.0.0.1", int(sys.argv[1])))
"""


def connect(port, stack):
    return [
        stack.enter_context(socket.create_connection(("127.0.0.1", port))) for _ in range(CLIENTS)
    ]


def flat_out(port, seconds):
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        for client in connect(port, stack):
            selector.register(client, selectors.EVENT_READ)
            client.sendall(READ)
        reads, began = 0, time.monotonic()
        while time.monotonic() < began + seconds:
            for key, _ in selector.select():
                assert len(key.fileobj.recv(999)) == REPLY_SIZE
                key.fileobj.sendall(READ)
                reads += 1
        return reads / (time.monotonic() - began)


def paced(port, seconds):
    with ExitStack() as stack:
        clients, began = connect(port, stack), time.monotonic()
        for n in range(seconds * 20 * CLIENTS):
            time.sleep(max(began + n / (20 * CLIENTS) - time.monotonic(), 0))
            clients[n % CLIENTS].sendall(READ)
            assert len(clients[n % CLIENTS].recv(999)) == REPLY_SIZE


def median_round(heads, during):
    return statistics.median(seconds for _, seconds in heads.rounds(during))


def measure(site):
    heads = IdleHeads(site)
    port = free_port()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        with running(sys.executable, "-c", BARE, port):
            until(lambda: listening(port))
            pairs = [
                [pool.submit(flat_out, each, 3).result() for each in (site.modbus_port, port)]
                for _ in range(5)
            ]
        quiet = median_round(heads, lambda: time.sleep(30))
        busy = median_round(heads, lambda: pool.submit(paced, site.modbus_port, 30).result())
    ours, bare = map(statistics.median, zip(*pairs, strict=True))
    yield (
        "reads a second, to a bare pymodbus server (at least 0.8)",
        f"{ours / bare:.2f} ({ours:.0f} / {bare:.0f})",
        ours / bare >= 0.8,
    )
    yield (
        "poll round under 200 reads a second, to that with none (at most 1.05)",
        f"{busy / quiet:.3f} ({busy * 1000:.0f} ms / {quiet * 1000:.0f} ms)",
        busy / quiet <= 1.05,
    )
