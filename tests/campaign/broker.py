"""A Mosquitto that keeps its queues over a restart, so that whatever is lost the bridge lost."""

import os
import subprocess

from tests.system.peers import free_port, listening, program, until


class Broker:
    def __init__(self, folder):
        self.port = free_port()
        self._config = folder / "mosquitto.conf"
        self._config.write_text(
            ("user root\n" if os.getuid() == 0 else "")
            + f"persistence true\npersistence_location {folder}/\nmax_queued_messages 1000000\n"
            + f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )

    def __enter__(self):
        self.take_down(False)
        return self

    def __exit__(self, *_):
        self.take_down(True)

    def take_down(self, on):
        """By SIGTERM: Mosquitto saves as it ends, and a kill would lose what it acknowledged."""
        if on:
            self._process.terminate()
            self._process.wait()
        else:
            command = [program("mosquitto"), "-c", self._config]
            self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
            until(lambda: listening(self.port), "Mosquitto")
