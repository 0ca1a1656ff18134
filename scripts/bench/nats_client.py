"""Loads that go through nats.go, NATS's own client. They need Go."""

import functools
import shutil
import subprocess
from pathlib import Path

from contestants import Pair
from lab import BenchError, Process
from measurements import Load, Sample, cpu_micros

SOURCE = Path(__file__).resolve().parent / "natsgo"


@functools.cache
def _program(folder: Path) -> Path:
    if not shutil.which("go"):
        raise BenchError("this scenario needs Go")
    program = folder / "amesh-bench-natsgo"
    subprocess.run(["go", "build", "-o", program, "."], cwd=SOURCE, check=True)
    return program


def throughput(load: Load, patterns: int, pair: Pair) -> Sample:
    """The load's rate, and each process's CPU time per message."""
    seconds = pair.lab.setup.seconds
    generator = pair.lab.start(
        "nats.go",
        _program(pair.lab.setup.driver.parent),
        *("-from", pair.addresses[0], "-from-certs", pair.certs[0]),
        *("-to", pair.addresses[1], "-to-certs", pair.certs[1]),
        *("-size", load.size, "-in-flight", load.in_flight, "-patterns", patterns),
        *("-time", f"{seconds}s", f"-requests={load.pattern == 'requests'}"),
        f"-jetstream={load.pattern == 'durable'}",
    )
    generator.read()
    return run_generator(generator, pair)


def run_generator(generator: Process, pair: Pair) -> Sample:
    """Starts a generator that is ready, and waits for its figures."""
    before = cpu_micros(generator, pair)
    generator.cue()
    figures = generator.read(2 * pair.lab.setup.seconds)
    after = cpu_micros(generator, pair)
    costs = {key: (after[key] - before[key]) / figures["received"] for key in after}
    return {"rate": float(figures["rate"]), **costs}
