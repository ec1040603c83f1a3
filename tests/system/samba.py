"""A Samba server of the test's own on loopback, and a machine's view of its share."""

import getpass
import os
import re
import signal
import subprocess
from contextlib import contextmanager

from tests.system.peers import free_port, listening, program, until

PLACES = "lock directory", "state directory", "cache directory", "pid directory", "private dir"


@contextmanager
def samba(home, share):
    """Serves `share` to guests as //127.0.0.1/e63, and keeps all else in `home`."""
    home.mkdir()
    port, config = free_port(), home / "smb.conf"
    config.write_text(
        "[global]\n"
        + "".join(f"{place} = {home}\n" for place in (*PLACES, "binddns dir"))
        + f"ncalrpc dir = {home}/rpc\nlog file = {home}/log\nsmb ports = {port}\n"
        "interfaces = 127.0.0.1\nbind interfaces only = yes\ndisable netbios = yes\n"
        "multicast dns register = no\nload printers = no\ndisable spoolss = yes\n"
        "server role = standalone server\nmap to guest = bad user\n"
        f"guest account = {getpass.getuser()}\n"
        f"[e63]\npath = {share}\nguest ok = yes\nread only = no\noplocks = no\n"
    )
    command = [program("smbd"), "--foreground", "--no-process-group", "-s", config, "-l", home]
    server = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        until(lambda: listening(port), "Samba")
        yield SmbFolder(config, port)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.communicate()


class SmbFolder:
    """An `EquipmentFolder` whose every call goes through smbclient."""

    def __init__(self, config, port):
        self._command = [
            program("smbclient"),
            "//127.0.0.1/e63",
            "-N",
            "-s",
            config,
            "-p",
            str(port),
        ]
        self._local = config.with_name("transfer")

    def _run(self, command):
        """What it printed; None if the file is not there."""
        ran = subprocess.run([*self._command, "-c", command], capture_output=True, text=True)
        if re.search("NT_STATUS_(OBJECT_NAME_NOT_FOUND|NO_SUCH_FILE)", ran.stdout):
            return None
        assert ran.returncode == 0, ran.stdout + ran.stderr
        return ran.stdout

    def sizes(self):
        found = re.findall(r"^  (\S+) +[AN]* +(\d+)  \w{3} ", self._run("ls"), re.MULTILINE)
        return {name.upper(): int(size) for name, size in found}

    def read(self, name, offset, limit):
        if self._run(f"get {name} {self._local}") is None:
            return None
        return self._local.read_bytes()[offset : offset + limit]

    def write(self, name, data):
        self._local.write_bytes(data)
        self._run(f"put {self._local} {name}")

    def append(self, name, data):
        """It uploads the whole file again, so the bridge may also see it empty for a moment."""
        self.write(name, (self.read(name, 0, 1 << 20) or b"") + data)

    def remove(self, name):
        return self._run(f"del {name}") is not None
