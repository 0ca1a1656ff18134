"""Seeded random conversations in the NATS client protocol."""

import json
import random
from collections.abc import Iterator
from dataclasses import dataclass, field

MAX_PAYLOAD = 8192
"""The limit that both servers must be given."""

SHARED = b"shared-"
"""Starts the name of a queue group that may have several members. Their sids are `GROUP/N`."""

LAST_SUBJECT = b"only.the.harness.uses.this"
"""A connection subscribes to this before it ends, so that its end can be seen."""

TOKENS = [b"a", b"a", b"a", b"b", b"b", b"A", b"a*", b">b", "题".encode()]
INBOXES = [b"_INBOX.x.1", b"_INBOX.x.2", b"_INBOX.y"]
INVALID_SUBJECTS = [b"a..b", b".a", b"a.", b".", b"a.>.b", b">.a"]
SIDS = [b"1", b"2", b"3", b"4", b"01", b"s", b"S", b"*"]
HEADERS = [
    b"NATS/1.0\r\n\r\n",
    b"NATS/1.0\r\nKey: value\r\n\r\n",
    b"NATS/1.0\r\nk:1\r\nk:  2 \r\nK: \xff\r\n\r\n",
    b"NATS/1.0 404 No Messages\r\n\r\n",
    b"not headers",
    b"",
]
FATAL = [
    b"HELLO\r\n",
    b"PUBX a 0\r\n\r\n",
    b" PING\r\n",
    b"\r\n",
    b"MSG a 1 0\r\n\r\n",
    b"PUB a 2\r\nabc\r\n",
    b"PUB a 4\r\nabc\r\n",
    b"PUB a 1\r\nx\n",
    b"PUB a %d\r\n" % (MAX_PAYLOAD + 1),
    b"HPUB a 12 %d\r\n" % (MAX_PAYLOAD + 1),
    b"SUB " + b"a" * 5000 + b" 1\r\n",
    b"PUB " + b"a" * 5000,
    b"PUB a\r\n",
    b"PUB a -1\r\n",
    b"PUB a b c 0\r\n\r\n",
    b"HPUB a 0\r\n\r\n",
    b"HPUB a 13 12\r\n",
    b"SUB a\r\n",
    b"SUB a b c d\r\n",
    b"UNSUB 1 2 3\r\n",
    b"CONNECT {\r\n",
    b'CONNECT {"verbose":1}\r\n',
    b'CONNECT {"protocol":2}\r\n',
    b'CONNECT {"headers":false,"no_responders":true}\r\n',
    b"-ERR 'goodbye'\r\n",
]


@dataclass(frozen=True)
class Step:
    """What one client writes. A PING follows it."""

    client: int
    pieces: list[bytes]


@dataclass
class Client:
    """What the generator remembers of one connection."""

    options: dict[str, bool]
    patterns: list[tuple[bytes, bytes]] = field(default_factory=list)
    """The sid and subject of every SUB without a group, whether or not it still stands."""
    sids: list[bytes] = field(default_factory=list)
    received_replies: list[bytes] = field(default_factory=list)
    """Filled in by whoever plays the steps."""

    @property
    def has_headers(self) -> bool:
        return self.options.get("headers", False)


def matches(pattern: bytes, subject: bytes) -> bool:
    wanted, tokens = pattern.split(b"."), subject.split(b".")
    if wanted[-1] == b">" and len(tokens) >= len(wanted):
        wanted, tokens = wanted[:-1], tokens[: len(wanted) - 1]
    return len(wanted) == len(tokens) and all(
        a in (b, b"*") for a, b in zip(wanted, tokens, strict=True)
    )


class Conversation:
    """With `is_spread`, each step is one operation and no pattern matches the harness's markers."""

    def __init__(self, seed: int, is_spread: bool) -> None:
        self._random = random.Random(seed)
        self._is_spread = is_spread
        self.clients = [Client(self._options()) for _ in range(self._random.randint(2, 3))]

    def steps(self) -> Iterator[Step]:
        rng = self._random
        for index, client in enumerate(self.clients):
            options = json.dumps({**client.options, "protocol": rng.randint(0, 1)})
            yield Step(index, self._cut(self._line(b"CONNECT", options.encode())))
        for number in range(rng.randint(10, 30)):
            index = rng.randrange(len(self.clients))
            count = 1 if self._is_spread else rng.randint(1, 4)
            operations = [self._operation(index, is_early=number < 4) for _ in range(count)]
            yield Step(index, self._cut(b"".join(operations)))
        if rng.random() < 0.5:
            index = rng.randrange(len(self.clients))
            yield Step(index, [b"SUB %s last\r\n" % LAST_SUBJECT])
            fatal = rng.choice(FATAL)
            # Avoids a difference: without `headers`, nats-server refuses HPUB whatever its size.
            if fatal.startswith(b"HPUB") and not self.clients[index].has_headers:
                fatal = b"HPUB a 0 0\r\n\r\n"
            yield Step(index, self._cut(fatal))

    def _options(self) -> dict[str, bool]:
        rng = self._random
        chances = {"verbose": 0.4, "echo": 0.6, "headers": 0.85, "pedantic": 0.5}
        options = {name: rng.random() < it for name, it in chances.items() if rng.random() < 0.85}
        if options.get("headers"):
            options["no_responders"] = rng.random() < 0.8
        return options

    def _operation(self, index: int, is_early: bool) -> bytes:
        roll = self._random.random()
        if roll < (0.9 if is_early else 0.2):
            return self._subscribe(index)
        if roll < 0.32:
            return self._unsubscribe(self.clients[index])
        if roll < 0.34:
            return self._line(self._random.choice([b"PONG", b"+OK"]))
        return self._publish(self.clients[index])

    def _subscribe(self, index: int) -> bytes:
        rng, client = self._random, self.clients[index]
        pattern, sid, roll = self._pattern(), rng.choice(SIDS), rng.random()
        if roll > 0.93:
            # Avoids a difference: nats-server does not check the subject if the sid is in use.
            return self._line(b"SUB", rng.choice(INVALID_SUBJECTS), b"unused")
        if roll < 0.25:
            group = [SHARED + rng.choice([b"p", b"q"])]
            sid = b"%s/%d" % (group[0], rng.randrange(3))
        elif roll < 0.35:
            # A group of one leaves the server no choice, so its member may have a count.
            group = [b"alone-%d-%s" % (index, sid)]
        else:
            group = []
            client.patterns.append((sid, pattern))
        client.sids.append(sid)
        return self._line(b"SUB", pattern, *group, sid)

    def _unsubscribe(self, client: Client) -> bytes:
        rng = self._random
        sid = rng.choice([*client.sids, rng.choice(SIDS)])
        # When a count ends a member of a shared group would depend on the server's choices.
        if sid.startswith(SHARED) or rng.random() < 0.35:
            return self._line(b"UNSUB", sid)
        return self._line(b"UNSUB", sid, rng.choice([b"0", b"1", b"1", b"2", b"3", b"5", b"-1"]))

    def _publish(self, client: Client) -> bytes:
        rng = self._random
        roll = rng.random()
        has_headers = client.has_headers and rng.random() < 0.4
        if roll < 0.25 and client.received_replies:
            words = [rng.choice(client.received_replies)]
        elif roll > 0.93:
            words = [rng.choice([*INVALID_SUBJECTS, b"a.*", b"a.>", b"*"])]
        else:
            words = [self._subject()]
        if rng.random() < 0.5:
            words.append(rng.choice(INBOXES) if rng.random() < 0.6 else self._subject())
        headers = rng.choice(HEADERS) if has_headers else b""
        body = headers + self._payload(MAX_PAYLOAD - len(headers))
        sizes = [len(headers), len(body)] if has_headers else [len(body)]
        words += [rng.choice([b"%d", b"%d", b"%03d"]) % size for size in sizes]
        return self._line(b"HPUB" if has_headers else b"PUB", *words) + body + b"\r\n"

    def _payload(self, most: int) -> bytes:
        rng = self._random
        if rng.random() < 0.02:
            return b"x" * most
        return rng.choice([b"", b"\r\nPING\r\n", rng.randbytes(12), b"m%d" % rng.randrange(1000)])

    def _subject(self) -> bytes:
        rng = self._random
        if rng.random() < 0.1:
            return rng.choice(INBOXES)
        return b".".join(rng.choices(TOKENS, k=rng.choice([1, 1, 2, 2, 3])))

    def _pattern(self) -> bytes:
        rng = self._random
        if rng.random() < 0.25:
            return rng.choice([*INBOXES, b"_INBOX.x.*", b"_INBOX.>"])
        tokens = [b"*" if rng.random() < 0.35 else it for it in self._subject().split(b".")]
        if rng.random() < 0.25:
            tokens[-1] = b">"
            if self._is_spread and tokens[0] in (b"*", b">"):
                tokens = [b"a", b">"]
        return b".".join(tokens)

    def _line(self, name: bytes, *words: bytes) -> bytes:
        rng = self._random
        if rng.random() < 0.7:
            return b" ".join([name, *words]) + b"\r\n"
        line = bytes(rng.choice([name, name.lower()])[at] for at in range(len(name)))
        for word in words:
            line += rng.choice([b" ", b"\t", b"  ", b" \t "]) + word
        return line + rng.choice([b"", b" ", b"\t"]) + b"\r\n"

    def _cut(self, data: bytes) -> list[bytes]:
        cuts = sorted(self._random.randrange(len(data)) for _ in range(self._random.randrange(4)))
        return [data[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True) if a < b]
