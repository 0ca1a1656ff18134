"""Counts the system calls of running processes with `perf`, which needs root."""

import os
from collections.abc import Callable, Iterable

from lab import Lab, Process

EVENT = "raw_syscalls:sys_enter"


def count(lab: Lab, processes: Iterable[Process]) -> Callable[[], int]:
    """Starts to count. The function that it returns stops, and gives the number."""
    pids, ready = ",".join(str(process.pid) for process in processes), "echo {}; read -r _"
    options = ("--event", EVENT, "--field-separator", ",", "--pid", pids)
    perf = lab.start("perf", "perf", "stat", *options, "--", "sh", "-c", ready)
    perf.read()

    def finish() -> int:
        perf.cue()
        os.waitid(os.P_PID, perf.pid, os.WEXITED | os.WNOWAIT)
        lab.stop(perf)
        lines = (line.split(",") for line in perf.log().splitlines())
        counts = [int(words[0]) for words in lines if EVENT in words and words[0].isdigit()]
        if not counts:
            raise perf.failure("counted nothing")
        return counts[0]

    return finish
