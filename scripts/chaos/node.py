"""One `amesh run` process, and what its admin port and /proc say about it."""

import asyncio
import http.client
import itertools
import json
import os
import resource
import socket
import subprocess
from collections.abc import Iterable
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .checks import PATIENCE, eventually, require

# A link is declared dead after 1 s of silence: one period, and three misses.
SILENCE_LIMIT = 1.0
PEER_WAIT = 12.0

CONFIG = """\
[p2p]
listen = "127.0.0.1:{p2p}"
peers = {peers}
heartbeat_period = "{period}ms"
heartbeat_misses = 3
reconnect_interval = "2ms"
reconnect_cap = "100ms"
peer_wait = "{peer_wait:.0f}s"

[sdk]
listen = "127.0.0.1:{sdk}"

[admin]
listen = "127.0.0.1:{admin}"

[limits]
request_timeout = "30s"
client_idle_timeout = "1h"
"""


@dataclass(frozen=True)
class Ports:
    p2p: int
    sdk: int
    admin: int


def free_ports(nodes: int, among: Iterable[int] | None = None) -> list[Ports]:
    """Without `among`, the kernel chooses."""
    candidates = itertools.repeat(0) if among is None else iter(among)
    with ExitStack() as held:

        def port() -> int:
            for candidate in candidates:
                with suppress(OSError) if candidate else nullcontext():
                    server = held.enter_context(socket.create_server(("127.0.0.1", candidate)))
                    return int(server.getsockname()[1])
            raise OSError("too few ports are free")

        return [Ports(port(), port(), port()) for _ in range(nodes)]


def write_config(folder: Path, ports: Ports, peer_ports: list[int], extra: str = "") -> None:
    config = CONFIG.format(
        **vars(ports),
        peers=json.dumps([f"127.0.0.1:{port}" for port in peer_ports]),
        period=round(SILENCE_LIMIT * 1000 / 4),
        peer_wait=PEER_WAIT,
    )
    (folder / "config.toml").write_text(config + extra)


class Node:
    def __init__(self, binary: Path, folder: Path, ports: Ports) -> None:
        self.name = folder.name
        self.folder = folder
        self.ports = ports
        self._command = [str(binary), "run", "-c", str(folder / "config.toml")]
        self.process = self._spawn()

    def restart(self) -> None:
        self.process = self._spawn()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    async def wait_until_ready(self) -> None:
        def answers() -> bool:
            try:
                return bool(self.status())
            except ConnectionError:
                return False

        await eventually(answers, lambda: f"{self.name} has not started")

    def status(self) -> dict[str, Any]:
        code = self.process.poll()
        require(code is None, f"{self.name} exited with {code}")
        admin = http.client.HTTPConnection("127.0.0.1", self.ports.admin, timeout=PATIENCE)
        with closing(admin):
            admin.request("GET", "/status")
            status: dict[str, Any] = json.load(admin.getresponse())
        require(not status["restarts"], f"{self.name} panicked: {status['restarts']}")
        return status

    def undelivered(self) -> int:
        return sum(self.status()["undelivered"].values())

    def closes(self, reason: str) -> int:
        return int(self.status()["closes"].get(reason, 0))

    def reconnects(self) -> int:
        return sum(peer["reconnects"] for peer in self.status()["peers"])

    def link_states(self) -> set[str]:
        return {peer["state"] for peer in self.status()["peers"]}

    def unacknowledged_bytes(self) -> int:
        channels = [each for peer in self.status()["peers"] for each in peer["channels"]]
        return sum(each["queued_bytes"] + each["resend_bytes"] for each in channels)

    def has_route(self, topic: str) -> bool:
        topics = self.status()["topics"]
        return any(each["name"] == topic and each["remote_subscribers"] for each in topics)

    def descriptors(self) -> int:
        return len(list(self._proc("fd").iterdir()))

    async def resting_descriptors(self) -> int:
        """The least over a second, since the node may not have closed our last status call yet."""
        counts = []
        for _ in range(20):
            await asyncio.sleep(0.05)
            counts.append(self.descriptors())
        return min(counts)

    def limit_descriptors(self, limit: int) -> int:
        """Returns the limit that it replaces."""
        soft, hard = resource.prlimit(self.process.pid, resource.RLIMIT_NOFILE)
        resource.prlimit(self.process.pid, resource.RLIMIT_NOFILE, (limit, hard))
        return soft

    def memory_mib(self) -> float:
        """Resident memory, less the pages of the program's own file."""
        resident, shared = map(int, self._proc("statm").read_text().split()[1:3])
        return (resident - shared) * resource.getpagesize() / 2**20

    def cpu_seconds(self) -> float:
        user, system = self._proc("stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def _proc(self, name: str) -> Path:
        return Path("/proc", str(self.process.pid), name)

    def _spawn(self) -> subprocess.Popen[bytes]:
        with (self.folder / "log").open("ab") as log:
            return subprocess.Popen(self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
