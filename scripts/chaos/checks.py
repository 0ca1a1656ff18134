"""How a phase's outcome, or a broken promise, is reported."""

import asyncio
import time
from collections.abc import Awaitable, Callable

PATIENCE = 60.0


class ViolationError(Exception):
    """A node did not do what it promises."""


def require(holds: bool, complaint: str) -> None:
    if not holds:
        raise ViolationError(complaint)


async def eventually(condition: Callable[[], bool], complaint: Callable[[], str]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise ViolationError(f"after {PATIENCE:.0f} s, {complaint()}")
        await asyncio.sleep(0.05)


async def report(name: str, phase: Awaitable[str]) -> None:
    began = time.monotonic()
    print(f"{name:<22}", end="", flush=True)
    print(f"{await phase} [{time.monotonic() - began:.0f} s]", flush=True)
