"""Keeps one core busy: other_work.py KIND CORE. It ends when stdin closes.

shared  An ordinary process that never sleeps.
stolen  Takes a fifth of the time in bursts that nothing can interrupt, as the host of a virtual
        machine does. It needs the right to real-time scheduling.
"""

import os
import random
import select
import sys
import time

BURST_SECONDS = 0.0005


def spin(seconds: float) -> None:
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        pass


def main(kind: str, core: str) -> None:
    os.sched_setaffinity(0, {int(core)})
    if kind == "stolen":
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    print("{}", flush=True)
    pause = 4 * BURST_SECONDS if kind == "stolen" else 0
    while not select.select([sys.stdin], [], [], random.uniform(0, 2 * pause))[0]:
        spin(random.uniform(0, 2 * BURST_SECONDS))


if __name__ == "__main__":
    main(*sys.argv[1:])
