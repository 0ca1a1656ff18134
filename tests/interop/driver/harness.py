"""Child processes that talk in lines, waits with a deadline, and the tally of checks."""

import os
import socket
import subprocess
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
Argv = Sequence[str | Path]

SOURCES = Path(__file__).resolve().parent.parent
TARGET = Path(os.environ["AMESH_TARGET_DIR"])
AMESH = TARGET / "debug" / "amesh"
PEERS = TARGET / "interop"

PATIENCE = 45.0
"""Seconds before a wait fails: far more than any needs, so that a busy machine passes."""

MAX_FAILURES = 3
"""A suite gives up after this many, since each can cost a whole wait."""


class CheckError(Exception):
    """Something did not behave as the check expects."""


def shorten(value: object) -> str:
    text = str(value)
    return text if len(text) <= 400 else f"{text[:400]}... ({len(text)} characters)"


def expect_equal(actual: T, expected: T, what: str) -> None:
    if actual == expected:
        return
    if isinstance(actual, list) and isinstance(expected, list):
        pairs = enumerate(zip(actual, expected, strict=False))
        at = next((i for i, (a, b) in pairs if a != b), min(len(actual), len(expected)))
        raise CheckError(
            f"{what}: expected {len(expected)} items and got {len(actual)}; from item {at},"
            f" expected {shorten(expected[at:])}, got {shorten(actual[at:])}"
        )
    raise CheckError(f"{what}: expected {shorten(expected)}, got {shorten(actual)}")


def eventually(attempt: Callable[[], T], expected: T, what: str) -> None:
    """Repeats `attempt` until it gives `expected`."""
    deadline = time.monotonic() + PATIENCE
    while (actual := attempt()) != expected and time.monotonic() < deadline:
        time.sleep(0.02)
    expect_equal(actual, expected, f"{what}, after {PATIENCE:.0f} s")


def run(argv: Argv, stdin: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    return subprocess.run(argv, input=stdin, capture_output=True, timeout=PATIENCE, check=False)


def succeed(argv: Argv, stdin: bytes = b"") -> str:
    """Runs a command that has to exit with 0, and returns its output."""
    result = run(argv, stdin)
    if result.returncode != 0:
        command = " ".join(map(str, argv))
        raise CheckError(f"`{command}` exited with {result.returncode}: {result.stderr.decode()}")
    return result.stdout.decode()


# Below the ephemeral range, so that no outgoing connection takes a port before its node binds it.
_PORT_BLOCKS = iter(range(12_000 + os.getpid() % 100 * 100, 32_000, 50))


def free_ports() -> int:
    """Returns the first of 50 consecutive free loopback ports."""
    for base in _PORT_BLOCKS:
        with suppress(OSError):
            for port in range(base, base + 50):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port))
            return base
    raise CheckError("no free loopback ports")


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    """A child whose stdout lines are kept, and whose stderr goes to a log file."""

    def __init__(self, name: str, argv: Argv, log: Path) -> None:
        self.name = name
        self.log = log
        self._lines: list[str] = []
        self._ended = False
        self._changed = threading.Condition()
        with log.open("wb") as stderr:
            self._child = subprocess.Popen(
                argv,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                cwd=log.parent,
                encoding="utf-8",
                errors="backslashreplace",
            )
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self) -> None:
        for line in self._child.stdout or ():
            with self._changed:
                self._lines.append(line.removesuffix("\n"))
                self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def lines(self, prefix: str) -> list[str]:
        """What follows `prefix` on each line so far that starts with it."""
        with self._changed:
            return [line[len(prefix) :] for line in self._lines if line.startswith(prefix)]

    def wait_for(self, prefix: str, count: int = 1) -> list[str]:
        """Like `lines`, once there are at least `count` of them."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._ended or len(self.lines(prefix)) >= count, PATIENCE
            )
            found = self.lines(prefix)
            if len(found) < count:
                why = "exited" if self._ended else f"was given {PATIENCE:.0f} s"
                raise CheckError(
                    f"{self.name} {why} and printed {len(found)} of {count} lines '{prefix}...';"
                    f" its last were {shorten(self._lines[-3:])}"
                )
            return found

    def command(self, *words: object) -> list[str]:
        """Sends one line, and returns the words of the `done` line that answers it."""
        answered = len(self.lines("done"))
        print(*words, file=self._child.stdin, flush=True)
        return self.wait_for("done", answered + 1)[answered].split()

    def expect_running(self) -> None:
        expect_equal(self._child.poll(), None, f"exit status of {self.name}")

    def wait(self) -> int:
        """Returns the exit status."""
        return self._child.wait(PATIENCE)

    def terminate(self) -> int:
        """Sends SIGTERM, and returns the exit status."""
        self._child.terminate()
        return self.wait()

    def stop(self) -> None:
        self._child.kill()
        self._child.wait()


class Suite:
    """The scratch folder, processes and results of one suite."""

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.folder = folder
        self.passed = 0
        self.failed = 0
        self._processes: list[Process] = []
        folder.mkdir(parents=True)

    def spawn(self, name: str, argv: Argv) -> Process:
        process = Process(name, argv, self.folder / f"{len(self._processes):03}-{name}.log")
        self._processes.append(process)
        return process

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Stops the processes that were started inside."""
        first = len(self._processes)
        try:
            yield
        finally:
            for process in reversed(self._processes[first:]):
                process.stop()

    @contextmanager
    def check(self, title: str) -> Iterator[None]:
        """Counts the block as passed unless it raises."""
        if self.failed >= MAX_FAILURES:
            raise CheckError(f"gave up after {self.failed} failures, before: {title}")
        started = time.monotonic()
        logged = {process: process.log.stat().st_size for process in self._processes}
        with self.scope():
            try:
                yield
            except (CheckError, OSError, subprocess.TimeoutExpired):
                self.fail(title, logged)
            else:
                self.passed += 1
                self._say(f"ok    {self.name}: {title} ({time.monotonic() - started:.1f} s)")

    def fail(self, title: str, logged: dict[Process, int]) -> None:
        """Reports the exception being handled, and the end of each log past its `logged` size."""
        self.failed += 1
        report = [f"FAIL  {self.name}: {title}", traceback.format_exc()]
        for process in self._processes:
            fresh = process.log.read_bytes()[logged.get(process, 0) :].decode(errors="replace")
            if fresh:
                report += [f"--- {process.log}", *map(shorten, fresh.splitlines()[-8:])]
        self._say("\n".join(report))

    @staticmethod
    def _say(text: str) -> None:
        # One write, so that suites running side by side do not mix their lines.
        print(text + "\n", end="", flush=True)


def java(program: str, main: str, options: Argv = ()) -> list[str | Path]:
    """The command that starts a class built by build-peers.sh."""
    libraries = (PEERS / f"{program}.classpath").read_text().strip()
    quick_start = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    utf8 = ["-Dfile.encoding=UTF-8", "-Dstdout.encoding=UTF-8"]
    return ["java", *quick_start, *utf8, *options, "-cp", f"{PEERS / program}:{libraries}", main]
