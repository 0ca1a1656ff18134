"""How a broken promise is reported."""

import asyncio
import time
from collections.abc import Callable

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
