"""Runs the suites named on the command line, or all of them."""

import shutil
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from . import abef, differential, durable, layouts, nats, private, sdk, sdk3, tendermint, web3sdk
from .harness import PEERS, Suite

# `idle` is first because it only waits: the others take turns on the second thread meanwhile.
SUITES: dict[str, Callable[[Suite], None]] = {
    "idle": sdk.run_idle,
    "sdk": sdk.run,
    "sdk3": sdk3.run,
    "web3sdk": web3sdk.run,
    "private": private.run,
    "layouts": layouts.run,
    "nats": nats.run,
    "durable": durable.run,
    "differential": differential.run,
    "abef": abef.run,
    "tendermint": tendermint.run,
}
LOGS = PEERS / "last-run"


def run_suite(name: str) -> Suite:
    suite = Suite(name, LOGS / name)
    with suite.scope():
        try:
            SUITES[name](suite)
        except Exception:
            suite.fail("stopped early", {})
    return suite


def main(names: list[str]) -> int:
    if unknown := [name for name in names if name not in SUITES]:
        print(f"unknown suite {unknown[0]!r}; choose from {', '.join(SUITES)}", file=sys.stderr)
        return 2
    shutil.rmtree(LOGS, ignore_errors=True)
    with ThreadPoolExecutor(max_workers=2) as pool:
        suites = list(pool.map(run_suite, [name for name in SUITES if name in (names or SUITES)]))
    failed = sum(suite.failed for suite in suites)
    if failed:
        print(f"The logs and node folders are in {LOGS}")
    print(f"interop: {sum(suite.passed for suite in suites)} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
