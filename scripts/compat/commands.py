"""Runs the commands of either version."""

import asyncio
import subprocess
from contextlib import ExitStack
from pathlib import Path

from chaos.checks import PATIENCE, require


def run(binary: Path, *arguments: object, code: int = 0) -> str:
    """Runs a command to its end, which must be the exit code `code`, and returns its stdout."""
    words = [str(word) for word in (binary, *arguments)]
    done = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=PATIENCE
    )
    complaint = f"{' '.join(words)} exited with {done.returncode}, not {code}: {done.stderr}"
    require(done.returncode == code, complaint.strip())
    return done.stdout


async def run_in_thread(binary: Path, *arguments: object, code: int = 0) -> str:
    """The same as `run`, while the event loop goes on serving the proxy."""
    return await asyncio.to_thread(run, binary, *arguments, code=code)


class Client:
    """A client command that runs on the node in `folder` until `stack` is closed."""

    def __init__(self, stack: ExitStack, binary: Path, folder: Path, *arguments: object) -> None:
        words = [str(word) for word in arguments]
        self._name = " ".join(words[:2])
        self._stdout = folder / f"{words[0]}-{words[1]}.out"
        self._stderr = self._stdout.with_suffix(".log")
        command = [str(binary), *words, f"--node={folder}", f"--timeout={PATIENCE:.0f}s"]
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            self._process = stack.enter_context(
                subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=stdout, stderr=stderr)
            )
        stack.callback(self._process.kill)

    def require_running(self) -> None:
        if (code := self._process.poll()) is not None:
            require(False, f"`{self._name}` exited with {code}: {self._stderr.read_text().strip()}")

    def write_line(self, line: str) -> None:
        self.require_running()
        assert self._process.stdin
        self._process.stdin.write(f"{line}\n".encode())

    def lines(self) -> list[str]:
        """The whole lines that it has printed."""
        self.require_running()
        return self._stdout.read_text().split("\n")[:-1]
