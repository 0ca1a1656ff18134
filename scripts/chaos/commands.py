"""`amesh pub` and `amesh sub` processes on a durable topic, which start again when killed."""

import asyncio
import contextlib
import os
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from .checks import PATIENCE, eventually, require
from .ledger import Arrivals, Ledger, payload
from .node import Node

TOPIC = "orders.new"
STEP_SECONDS = 0.01
LINES_PER_STEP = 2
# A run takes about a second, so some are killed and some are not.
LINES_PER_RUN = 200
RETRY_SECONDS = 0.1
CANNOT_CONNECT = 5
NO_FIRST_CONNECTION = "error: cannot reach the node"


class Command:
    """A client of one node, with at most one process at a time."""

    def __init__(self, binary: Path, node: Node, name: str, ledger: Ledger) -> None:
        self.name = name
        self.node = node
        self.ledger = ledger
        self.log = node.folder / f"{name}.log"
        self.log.touch()
        self._binary = binary
        self._process: subprocess.Popen[bytes] | None = None
        self._downtime: float | None = None
        self._log_start = 0

    async def kill(self, downtime: float) -> None:
        """Returns once a process has died of it. One that has just ended does not count."""
        while True:
            if (process := self._process) and process.poll() is None:
                process.kill()
                if process.wait() == -signal.SIGKILL:
                    self._downtime = downtime
                    return
            await asyncio.sleep(STEP_SECONDS)

    @contextlib.contextmanager
    def _spawn(self, *words: str, stdout: IO[bytes] | None = None) -> Iterator[IO[bytes]]:
        """Yields the process's stdin. However the block ends, the process ends with it."""
        options = [f"--node={self.node.folder}", f"--timeout={PATIENCE:.0f}s"]
        command = [str(self._binary), *words, *options, TOPIC]
        self._log_start = self.log.stat().st_size
        with (
            self.log.open("ab") as log,
            subprocess.Popen(
                command, bufsize=0, stdin=subprocess.PIPE, stdout=stdout or log, stderr=log
            ) as process,
        ):
            self._process, self._downtime = process, None
            try:
                assert process.stdin
                os.set_blocking(process.stdin.fileno(), False)
                yield process.stdin
            finally:
                process.kill()

    def _exit_code(self) -> int | None:
        assert self._process
        return self._process.poll()

    def _last_words(self) -> str:
        """All that the latest process has said."""
        return self.log.read_bytes()[self._log_start :].decode().strip()

    def _ending(self) -> str:
        return f"{self.name} exited with {self._exit_code()}: {self._last_words()[-300:]}"

    async def _stay_down(self) -> None:
        """A client tries its first connection only once. Any other end of its own is a fault."""
        if self._downtime is None:
            require(self._last_words().startswith(NO_FIRST_CONNECTION), self._ending())
            require(self._exit_code() == CANNOT_CONNECT, self._ending())
        await asyncio.sleep(self._downtime or RETRY_SECONDS)


class Publisher(Command):
    async def publish_in_runs(self, stop: asyncio.Event) -> None:
        """Repeats each `pub --id`, with the same input, until it exits with 0."""
        while not stop.is_set():
            first = reached = self.ledger.receipts[self.name]
            while True:
                with self._spawn("pub", f"--id={self.name}-from-{first}") as stdin:
                    for number in range(first, first + LINES_PER_RUN):
                        if not await self._write(stdin, number):
                            break
                        # Old lines go at once, so that even a run that is often killed ends.
                        if number == reached:
                            reached += 1
                            await self._pace(number)
                    if await self._finish(stdin) == 0:
                        break
                await self._stay_down()
            self.ledger.receipts[self.name] += LINES_PER_RUN

    async def publish_in_one_go(self, stop: asyncio.Event) -> None:
        """One `pub` with no ID, which has to ride out its node's kills by itself."""
        count = 0
        with self._spawn("pub") as stdin:
            while not stop.is_set():
                if not await self._write(stdin, count):
                    break
                await self._pace(count)
                count += 1
            code = await self._finish(stdin)
            require(code == 0 and stop.is_set(), self._ending())
        self.ledger.receipts[self.name] = count

    async def _write(self, stdin: IO[bytes], number: int) -> bool:
        """Returns whether the process was there to take the line."""
        rest = f"{payload(self.name, number)}\n".encode()
        try:
            while rest := rest[stdin.write(rest) or 0 :]:
                await asyncio.sleep(STEP_SECONDS)
        except BrokenPipeError:
            return False
        return True

    async def _pace(self, number: int) -> None:
        if number % LINES_PER_STEP == 0:
            await asyncio.sleep(STEP_SECONDS)

    async def _finish(self, stdin: IO[bytes]) -> int | None:
        stdin.close()
        await eventually(lambda: self._exit_code() is not None, lambda: f"{self.name} hangs")
        return self._exit_code()


class Subscriber(Command):
    def __init__(self, binary: Path, node: Node, start: str, ledger: Ledger) -> None:
        super().__init__(binary, node, f"{start}-on-{node.name}", ledger)
        self.arrivals = Arrivals(self.name, ledger)
        self.torn_lines = 0
        self._start = start

    def has_said(self, words: str) -> bool:
        return words in self.log.read_text()

    async def listen(self) -> None:
        """Runs until it is cancelled. Every run has the same `--from`, as a service's would."""
        words = ["sub", f"--durable={self.name}", f"--from={self._start}", "--json"]
        path = self.log.with_suffix(".out")
        with path.open("ab", buffering=0) as stdout, path.open("rb") as printed:
            while True:
                with self._spawn(*words, stdout=stdout):
                    rest, is_running = b"", True
                    while is_running:
                        await asyncio.sleep(5 * STEP_SECONDS)
                        is_running = self._exit_code() is None
                        *lines, rest = (rest + printed.read()).split(b"\n")
                        for line in lines:
                            self.arrivals.add(line)
                # A torn line was not acknowledged, so it has to come again.
                self.torn_lines += bool(rest)
                await self._stay_down()
