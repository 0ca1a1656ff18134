"""Numbered lines for a durable topic, checked as each subscription prints them."""

import json
import random
from collections import Counter
from dataclasses import dataclass, field

from .checks import ViolationError, require

# The largest size spans several pages of the store, and two packets on the link.
PADDINGS = [0] * 150 + [256] * 45 + [4_000] * 4 + [20_000]


def payload(publisher: str, number: int) -> str:
    return f"{publisher} {number} " + "x" * random.Random(number).choice(PADDINGS)


class Ledger:
    """What all subscriptions must agree on. Each publisher's messages are numbered from 0."""

    def __init__(self) -> None:
        self.receipts: Counter[str] = Counter()
        self._ids: dict[str, str] = {}
        self._messages: dict[str, str] = {}

    def pair(self, message: str, stored_id: str) -> None:
        first_id = self._ids.setdefault(message, stored_id)
        require(first_id == stored_id, f"{message} has the IDs {first_id} and {stored_id}")
        owner = self._messages.setdefault(stored_id, message)
        require(owner == message, f"{owner} and {message} share the ID {stored_id}")


@dataclass
class Arrivals:
    """What one subscription has printed, over all the runs of its subscriber."""

    name: str
    ledger: Ledger
    firsts: Counter[str] = field(default_factory=Counter)
    repeats: int = 0

    def missing(self) -> dict[str, int]:
        return dict(self.ledger.receipts - self.firsts)

    def add(self, line: bytes) -> None:
        try:
            record = json.loads(line)
            text, stored_id = record["payload"], record["id"]
            publisher, digits, _ = text.split(" ")
            number = int(digits)
        except (ValueError, KeyError) as error:
            raise ViolationError(f"{self.name} printed {line[:200]!r}") from error
        message, due = f"message {number} of {publisher}", self.firsts[publisher]
        require(text == payload(publisher, number), f"{self.name}: {message} is corrupt")
        require(number <= due, f"{self.name}: {message} came when {due} was due")
        self.ledger.pair(message, stored_id)
        if number == due:
            self.firsts[publisher] += 1
        else:
            self.repeats += 1
