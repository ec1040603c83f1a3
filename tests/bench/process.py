"""What a process uses, as the kernel counts it."""

import re
import subprocess
import sys
import time
from pathlib import Path

BARE = "import sqlite3, serial, paho.mqtt.client, pymodbus.server, sys; print(); sys.stdin.read()"


def _status(pid, key):
    return int(re.search(rf"{key}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def peak_megabytes(pid):
    return _status(pid, "VmHWM") * 1024e-6


def megabytes(pid):
    return _status(pid, "VmRSS") * 1024e-6


def threads(pid):
    return _status(pid, "Threads")


def descriptors(pid):
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def cpu_seconds(pid):
    """Of all its threads, also those that have ended. This clock is exact; /proc counts ticks."""
    return time.clock_gettime(~pid << 3 | 2)  # clock_getcpuclockid(3)


def bare_megabytes():
    """Of Python with only the libraries that the bridge needs."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", BARE], **pipes) as bare:
        bare.stdout.readline()
        return peak_megabytes(bare.pid)
