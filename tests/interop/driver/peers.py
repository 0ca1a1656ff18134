"""The stock SDKs and the amesh commands, behind one interface.

An SDK program prints `ready NODES` once connected, and then obeys one command a line. Each has a
`-private` form, and the private forms of `subscribe` and `publish` end with a PEM file:

    subscribe TOPIC             unsubscribe TOPIC       publish-private TOPIC PUBLIC_KEY
    multicast TOPIC HEX...      request TOPIC HEX...

It answers `done`, followed after `request` by `RESULT:HEX` for each payload. At any time it prints
`message TOPIC HEX` or `disconnected`. It replies to a request with its name, ":" and the payload.
After `ignore TOPIC HEX`, it never replies to the next request with that topic and payload.
"""

import json
import uuid
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path

from .harness import AMESH, PEERS, SOURCES, Argv, Process, Suite, expect_equal, java, run, succeed
from .nodes import Node

JAVA_VERSIONS = ("2.9.3", "2.10.1")
JAVA_3_VERSIONS = ("3.4.0", "3.8.0")
NO_SUBSCRIBER = 100
QUIET_LOG = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
BOUNCY_CASTLE = f"-Djava.security.properties={SOURCES / 'java/sdk/bouncy-castle.security'}"
PROBE = b"probe"
"""Starts the payloads that only look for a route, and that no check counts."""

Outcome = tuple[int, bytes]
"""An AMOP result code and the reply."""


@dataclass(frozen=True)
class KeyPair:
    private: Path
    public: Path

    @classmethod
    def generate(cls, stem: Path) -> "KeyPair":
        succeed([AMESH, "key", stem])
        return cls(stem.with_suffix(".pem"), stem.with_suffix(".public.pem"))


@dataclass(frozen=True)
class Topic:
    """It is private if it has keys."""

    name: str
    keys: KeyPair | None = None

    @classmethod
    def fresh(cls, keys: KeyPair | None = None) -> "Topic":
        return cls(f"topic-{uuid.uuid4().hex[:8]}", keys)

    def with_keys(self, keys: KeyPair) -> "Topic":
        return replace(self, keys=keys)


class Peer(ABC):
    """An application on the mesh."""

    sends_in_order = True

    def __init__(self, name: str, node: Node, *, keeps_order: bool) -> None:
        self.name = name
        self.node = node
        self.keeps_order = keeps_order

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def subscribe(self, topic: Topic) -> None: ...

    @abstractmethod
    def unsubscribe(self, topic: Topic) -> None: ...

    @abstractmethod
    def multicast(self, topic: Topic, payloads: list[bytes]) -> None: ...

    @abstractmethod
    def request(self, topic: Topic, payloads: list[bytes]) -> list[Outcome]: ...

    @abstractmethod
    def received(self, topic: Topic) -> list[bytes]:
        """Every unicast and multicast so far."""

    @abstractmethod
    def reply_to(self, payload: bytes) -> bytes:
        """What this peer answers to a request."""

    def probe(self, topic: Topic) -> int:
        """The result code of one request."""
        return self.request(topic, [PROBE])[0][0]


class Sdk(Peer):
    """A long-lived program on a stock SDK."""

    def __init__(self, process: Process, nodes: list[Node], *, keeps_order: bool) -> None:
        super().__init__(process.name, nodes[0], keeps_order=keeps_order)
        self._process = process
        self._published: set[Topic] = set()
        expect_equal(process.wait_for("ready "), [str(len(nodes))], f"nodes that {self} is on")

    def _command(self, verb: str, topic: Topic, *args: object) -> list[str]:
        return self._process.command(f"{verb}-private" if topic.keys else verb, topic.name, *args)

    def _send(self, verb: str, topic: Topic, payloads: list[bytes]) -> list[str]:
        if topic.keys and topic not in self._published:
            self._command("publish", topic, topic.keys.public)
            self._published.add(topic)
        return self._command(verb, topic, *(payload.hex() for payload in payloads))

    def subscribe(self, topic: Topic) -> None:
        self._command("subscribe", topic, *([topic.keys.private] if topic.keys else []))

    def unsubscribe(self, topic: Topic) -> None:
        self._command("unsubscribe", topic)

    def multicast(self, topic: Topic, payloads: list[bytes]) -> None:
        self._send("multicast", topic, payloads)

    def request(self, topic: Topic, payloads: list[bytes]) -> list[Outcome]:
        words = (word.split(":") for word in self._send("request", topic, payloads))
        return [(int(code), bytes.fromhex(reply)) for code, reply in words]

    def received(self, topic: Topic) -> list[bytes]:
        return [bytes.fromhex(text) for text in self._process.lines(f"message {topic.name} ")]

    def reply_to(self, payload: bytes) -> bytes:
        return f"{self}:".encode() + payload

    def ignore(self, topic: Topic, payload: bytes) -> None:
        self._process.command("ignore", topic.name, payload.hex())

    def kill(self) -> None:
        self._process.stop()

    def expect_never_disconnected(self) -> None:
        self._process.expect_running()
        expect_equal(len(self._process.lines("disconnected")), 0, f"disconnects of {self}")


class Sdk3(Sdk):
    """A program on a 3.x SDK. It has other result codes, and does not report a lost connection."""

    NO_TOPIC = 3001
    sends_in_order = False

    def __init__(self, process: Process, nodes: list[Node]) -> None:
        # Its handlers run on a pool of threads.
        super().__init__(process, nodes, keeps_order=False)

    def probe(self, topic: Topic) -> int:
        code = super().probe(topic)
        expect_equal(code == NO_SUBSCRIBER, False, "the result is that of 2.x")
        return NO_SUBSCRIBER if code == self.NO_TOPIC else code


class Commands(Peer):
    """Our client: a new `amesh` process for each step, with one line of text for each payload."""

    EXIT_NO_SUBSCRIBER = 3

    def __init__(self, suite: Suite, node: Node) -> None:
        super().__init__("amesh", node, keeps_order=True)
        self._suite = suite
        self._listeners: dict[str, Process] = {}

    def _argv(self, verb: str, topic: Topic, timeout: str = "30s") -> list[str | Path]:
        argv: list[str | Path] = [AMESH, verb, topic.name, "--timeout", timeout]
        if topic.keys and verb in ("pub", "request"):
            argv += ["--public-key", topic.keys.public]
        elif topic.keys:
            argv += ["--key", topic.keys.private]
        return [*argv, "--address", self.node.address, "--certs", self.node.sdk_certs]

    def subscribe(self, topic: Topic, verb: str = "reply") -> None:
        self._listeners[topic.name] = self._suite.spawn(f"amesh-{verb}", self._argv(verb, topic))

    def unsubscribe(self, topic: Topic) -> None:
        self._listeners[topic.name].expect_running()
        self._listeners[topic.name].stop()

    def multicast(self, topic: Topic, payloads: list[bytes]) -> None:
        succeed(self._argv("pub", topic), b"\n".join(payloads))

    def request(self, topic: Topic, payloads: list[bytes]) -> list[Outcome]:
        replies = succeed(self._argv("request", topic), b"\n".join(payloads))
        return [(0, reply.encode()) for reply in replies.splitlines()]

    def probe(self, topic: Topic) -> int:
        # On a private topic, the command waits out its timeout for a verified subscriber.
        status = run(self._argv("request", topic, "1s" if topic.keys else "30s"), PROBE).returncode
        return NO_SUBSCRIBER if status == self.EXIT_NO_SUBSCRIBER else status

    def received(self, topic: Topic) -> list[bytes]:
        return [line.encode() for line in self._listeners[topic.name].lines("")]

    def reply_to(self, payload: bytes) -> bytes:
        return payload


def java_sdk(
    suite: Suite, version: str, nodes: list[Node], options: Argv = (), *, threads: int = 1
) -> Sdk:
    name, config = f"java-{version}", suite.folder / f"java-{uuid.uuid4().hex[:8]}.toml"
    # Every node of the list has to accept the first one's certificates. With one thread, a 2.x SDK
    # calls back in the order of arrival.
    config.write_text(
        f"cryptoMaterial = {{ certPath = {json.dumps(str(nodes[0].sdk_certs))} }}\n"
        f"network = {{ peers = {json.dumps([node.address for node in nodes])} }}\n"
        f'threadPool = {{ channelProcessorThreadSize = "{threads}" }}\n'
    )
    if version in JAVA_3_VERSIONS:
        command = java(name, "Sdk3Peer", [QUIET_LOG, *options])
        return Sdk3(suite.spawn(name, [*command, name, config]), nodes)
    command = java(name, "SdkPeer", [QUIET_LOG, *options])
    return Sdk(suite.spawn(name, [*command, name, config]), nodes, keeps_order=threads == 1)


def go_sdk(suite: Suite, node: Node) -> Sdk:
    process = suite.spawn("go", [PEERS / "go-sdk", "go", node.address, node.sdk_certs])
    # It starts a goroutine for each message.
    return Sdk(process, [node], keeps_order=False)


def stock_sdks(suite: Suite, nodes: list[Node]) -> list[Sdk]:
    """The two Java SDKs and the Go one, on the first three nodes of the list."""
    javas = [java_sdk(suite, version, [nodes[i]]) for i, version in enumerate(JAVA_VERSIONS)]
    return [*javas, go_sdk(suite, nodes[2])]
