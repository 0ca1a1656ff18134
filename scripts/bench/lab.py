"""Processes, ports and files for one measurement, all gone when it ends."""

import itertools
import json
import os
import select
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PATIENCE = 120.0
"""Seconds that any one step may take."""

PORTS = range(21_000, 32_000)
"""Below the ports that the kernel gives to outgoing connections."""


class BenchError(Exception):
    """A measurement that cannot be trusted, or could not be made."""


@dataclass(frozen=True)
class Setup:
    """What every measurement of a run shares."""

    amesh: Path
    driver: Path
    nats: Path
    zenoh: Path
    seconds: float
    other: Path | None = None
    """Another amesh binary to compare with."""


class Process:
    """A child that logs to a file, and that the driver's lines and cues pass through."""

    def __init__(self, name: str, command: list[object], log: Path) -> None:
        self.name = name
        self._log = log
        with log.open("wb") as stderr:
            self._child = subprocess.Popen(
                [str(word) for word in command],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
            )
        self.pid = self._child.pid
        self._proc = Path("/proc", str(self.pid))

    def stop(self) -> None:
        """Kills it. Nothing that it holds is worth a graceful exit."""
        with self._child:
            self._child.kill()

    def freeze(self) -> None:
        """Stops it from running. Its sockets stay open."""
        self._child.send_signal(signal.SIGSTOP)

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def failure(self, what: str) -> BenchError:
        return BenchError("\n    ".join([f"{self.name} {what}", *self.log().splitlines()[-5:]]))

    def check_alive(self) -> None:
        if self._child.poll() is not None:
            raise self.failure(f"exited with {self._child.returncode}")

    def read(self, extra_seconds: float = 0) -> Any:
        """Its next line of JSON."""
        assert self._child.stdout
        if not select.select([self._child.stdout], [], [], PATIENCE + extra_seconds)[0]:
            raise self.failure("did not answer")
        if line := self._child.stdout.readline():
            return json.loads(line)
        raise self.failure(f"exited with {self._child.wait(PATIENCE)}")

    def cue(self) -> None:
        """Lets a driver take its next step."""
        assert self._child.stdin
        self.check_alive()
        self._child.stdin.write(b"\n")

    def tally(self) -> dict[str, int]:
        """What a driver's crowd of clients has done so far."""
        self.cue()
        return dict(self.read())

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, past and present, to the nanosecond."""
        self.check_alive()
        # How Linux spells clock_getcpuclockid(pid), which Python does not offer.
        return time.clock_gettime(~self._child.pid << 3 | 2)

    def wake_ups(self) -> int:
        """How often its threads have gone to sleep."""
        texts = (task.read_text() for task in self._proc.glob("task/*/status"))
        return sum(int(text.split("\nvoluntary_ctxt_switches:")[1].split()[0]) for text in texts)

    def memory_kib(self, field: str = "VmRSS") -> int:
        self.check_alive()
        lines = (line.split() for line in (self._proc / "status").read_text().splitlines())
        return next(int(words[1]) for words in lines if words[0] == f"{field}:")


class Lab(ExitStack):
    """Owns all that one measurement starts, so that no measurement sees another's traces."""

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.setup = setup
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="amesh-bench-")))
        self._processes: list[Process] = []
        self._numbers = itertools.count()
        # Runs that share a machine start their search in different places.
        self._next_port = PORTS.start + os.getpid() % 10 * 1_000

    def start(self, name: str, *command: object) -> Process:
        process = Process(name, list(command), self.folder / f"{next(self._numbers)}.log")
        self.callback(process.stop)
        self._processes.append(process)
        return process

    def stop(self, process: Process) -> None:
        """Kills a process before the measurement ends."""
        self._processes.remove(process)
        process.stop()

    def start_driver(self, name: str, *arguments: object, driver: Path | None = None) -> Process:
        """Starts the driver, and waits until it is ready."""
        process = self.start(name, driver or self.setup.driver, *arguments)
        process.read()
        return process

    def run(self, *command: object) -> None:
        words = [str(word) for word in command]
        done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE, check=False)
        if done.returncode != 0:
            raise BenchError(f"{' '.join(words)}: {done.stderr.strip()}")

    def ports(self, count: int) -> range:
        """A run of free loopback ports."""
        while self._next_port + count <= PORTS.stop:
            ports = range(self._next_port, self._next_port + count)
            self._next_port = ports.stop
            if all(map(_is_free, ports)):
                return ports
        raise BenchError(f"no {count} free ports in a row")

    def wait_for(self, what: str, condition: Callable[[], object], period: float = 0.01) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            for process in self._processes:
                process.check_alive()
            if time.monotonic() > deadline:
                raise BenchError(f"gave up waiting for {what}")
            time.sleep(period)


def address(port: int) -> str:
    return f"127.0.0.1:{port}"


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True
