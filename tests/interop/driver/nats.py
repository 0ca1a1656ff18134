"""Stock NATS clients for Python, Node.js and Go, across two nodes.

Their programs obey the public commands of peers.py, where a request that the library fails with
"no responders" has the result 100. They also obey:

    subscribe SUBJECT GROUP             headers SUBJECT NAME=VALUE...
    drain SUBJECT                       drain-connection
    request-anew SUBJECT info-first|handshake-first HOST HEX
    jetstream                           jetstream-publish SUBJECT HEX [ID]

`headers` publishes an empty message. `request-anew` opens a connection for one request, and
answers `wrong-host` if the certificate does not name HOST. `jetstream` answers `unavailable` if the
library says so. A `message` line names the subscription; if the subject differs or there are
headers, `envelope SUBSCRIPTION SUBJECT NAME=VALUE...` comes first. The libraries' callbacks print
`lame-duck`, `reconnected` and `forbidden TEXT`.

`jetstream-publish` answers `stored|duplicate STREAM SEQUENCE`, or `refused CODE ERR_CODE TEXT`.
"""

import itertools
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from .harness import (
    AMESH,
    PEERS,
    SOURCES,
    Argv,
    CheckError,
    Suite,
    eventually,
    expect_equal,
    is_listening,
)
from .nodes import Node, init_mesh, start
from .peers import JAVA_VERSIONS, NO_SUBSCRIBER, Sdk, Topic, java_sdk
from .traffic import (
    delivered,
    exchange,
    expect_delivered,
    multicast,
    numbered,
    subscribe,
    unicast,
    wait_in_reach,
    wait_routed,
    wait_unrouted,
)

PYTHON = PEERS / "python-nats" / "bin" / "python"
OPENINGS = ("info-first", "handshake-first")
PROMPTLY = 5.0
"""Seconds; the programs give their libraries 30."""

HEADERS = [("Zone", "2"), ("Zone", "1"), ("trace-ID", "a:b"), ("Accept", "x"), ("zone", "3")]
RULES = """
[[access]]
topics = ["svc.>"]
publish = ["client:*", "node:*"]
subscribe = ["client:*", "node:*"]

[[access]]
topics = [">"]
publish = []
subscribe = []
"""


@dataclass(frozen=True)
class Library:
    """A client library, and what its type for headers can hold."""

    name: str
    argv: Argv
    keeps_header_order: bool = True
    keeps_repeats: bool = True
    drain_options: Argv = ()
    """Further arguments for a program that will drain."""


LIBRARIES = (
    # By default, nats-py's drain writes its PING ahead of its buffered UNSUB, and drops what comes
    # after the PONG. With a `pending_size` of 1 it buffers nothing, so the order is right.
    Library(
        "nats-py",
        [PYTHON, SOURCES / "python" / "nats_peer.py"],
        keeps_repeats=False,
        drain_options=["1"],
    ),
    Library("nats.js", ["node", PEERS / "node-nats" / "peer.js"]),
    Library("nats.go", [PEERS / "go-nats"], keeps_header_order=False),
)


class Client(Sdk):
    """A long-lived program on a stock NATS client."""

    def __init__(self, suite: Suite, library: Library, node: Node, options: Argv = ()) -> None:
        name, url = f"{library.name}@{node.config.parent.name}", f"tls://127.0.0.1:{node.nats_port}"
        self.library = library
        self.process = suite.spawn(name, [*library.argv, name, url, node.sdk_certs, *options])
        super().__init__(self.process, [node], keeps_order=True)

    def join(self, topic: Topic) -> None:
        self.process.command("subscribe", topic.name, "workers")

    def envelopes(self, topic: Topic, count: int) -> list[str]:
        return self.process.wait_for(f"envelope {topic.name} ", count)

    def request_anew(self, topic: Topic, opening: str, host: str, payload: bytes) -> list[str]:
        return self.process.command("request-anew", topic.name, opening, host, payload.hex())

    def jetstream_publish(self, topic: Topic, payload: bytes, *message_id: str) -> list[str]:
        return self.process.command("jetstream-publish", topic.name, payload.hex(), *message_id)


def run(suite: Suite) -> None:
    with suite.scope():
        run_open(suite)
    with suite.scope():
        run_with_rules(suite)
    with suite.check("the example in README.md"):
        readme_example(suite)


def wait_listening(node: Node) -> None:
    eventually(lambda: is_listening(node.nats_port), True, f"a listener on {node.nats_port}")


def pairs_across(suite: Suite, nodes: list[Node]) -> list[tuple[Client, Client]]:
    """For each library, a client on each of the two nodes."""
    for node in nodes:
        wait_listening(node)
    return [(Client(suite, it, nodes[0]), Client(suite, it, nodes[1])) for it in LIBRARIES]


def run_open(suite: Suite) -> None:
    nodes = init_mesh(suite, 2, "open", ["--nats"])
    processes = [start(suite, node) for node in nodes]
    pairs = pairs_across(suite, nodes)

    for (sender, _), (_, receiver) in itertools.product(pairs, repeat=2):
        with suite.check(f"{sender} to {receiver}: publish, request and headers"):
            exchange(sender, receiver, [b"", bytes(range(256)), b"\r\nPING\r\n", *numbered(50)])
            headers(sender, receiver)

    for near, far in pairs:
        name = near.library.name
        with suite.check(f"{name}: subscriptions with * and >"):
            wildcards(near, far)
        with suite.check(f"{name}: no responders before a subscriber comes and after it leaves"):
            topic = Topic.fresh()
            expect_equal(near.probe(topic), NO_SUBSCRIBER, "result")
            subscribe(far, topic, near)
            far.unsubscribe(topic)
            wait_unrouted(near, topic)
        for opening in OPENINGS:
            with suite.check(f"{name}, {opening}: the host name is verified; first requests work"):
                first_requests(near, far, Topic.fresh(), opening)
        with suite.check(f"{name}: a queue group on both nodes shares the messages"):
            queue_group(near, far)
        for staying, which in (far, "one of two members"), (near, "the last member"):
            with suite.check(f"{name}: {which} on a node drains under load, and nothing is lost"):
                leaving = Client(suite, near.library, nodes[1], near.library.drain_options)
                drain(near, staying, leaving)
        with suite.check(f"{name}: JetStream fails promptly, even with a subscriber to >"):
            jetstream(near, far)

    with suite.scope():
        java = java_sdk(suite, JAVA_VERSIONS[-1], nodes[:1])
        for _, far in pairs:
            with suite.check(f"{far} and {java}: requests and multicasts, both ways"):
                exchange(far, java, numbered(20))
                exchange(java, far, numbered(20))

    with suite.check("no client lost its connection"):
        for client in itertools.chain(*pairs):
            client.expect_never_disconnected()

    topics = [Topic.fresh() for _ in pairs]
    for (near, far), topic in zip(pairs, topics, strict=True):
        subscribe(far, topic, near)
    expect_equal(processes[1].terminate(), 0, "exit status of the node after SIGTERM")
    start(suite, nodes[1])
    for (near, far), topic in zip(pairs, topics, strict=True):
        with suite.check(f"{far} gets the lame-duck notice, and subscribes again after a restart"):
            far.process.wait_for("lame-duck")
            far.process.wait_for("reconnected")
            wait_routed(near, topic)
            multicast(near, [far], topic, numbered(3))
            unicast(near, far, topic, [b"back?"])


def headers(sender: Client, receiver: Client) -> None:
    topic, libraries = Topic.fresh(), (sender.library, receiver.library)
    subscribe(receiver, topic, sender)
    sender.process.command("headers", topic.name, *map("=".join, HEADERS))
    [envelope] = receiver.envelopes(topic, 1)
    got = [tuple(word.split("=")) for word in envelope.split()[1:]]
    expected: list[tuple[str, ...]] = list(HEADERS)
    if not all(library.keeps_repeats for library in libraries):
        expected = list(dict(HEADERS).items())
    if not all(library.keeps_header_order for library in libraries):
        # By name only, so that the order of one name's values still counts.
        got, expected = (sorted(it, key=lambda header: header[0]) for it in (got, expected))
    expect_equal(got, expected, f"headers at {receiver}")


def wildcards(sender: Client, receiver: Client) -> None:
    root = Topic.fresh().name
    one, rest, ready = Topic(f"{root}.*.rate"), Topic(f"{root}.eur.>"), Topic.fresh()
    receiver.subscribe(one)
    receiver.subscribe(rest)
    # Routes arrive in order, so the last stands for all three.
    subscribe(receiver, ready, sender)
    # The last subject matches both, so a wrong match would come before it.
    for tail in ("eur", "usd.rate", "usd.rate.old", "eur.bid.low", "rate", "eur.rate"):
        sender.multicast(Topic(f"{root}.{tail}"), [tail.encode()])
    for pattern, tails in (one, ["usd.rate", "eur.rate"]), (rest, ["eur.bid.low", "eur.rate"]):
        expect_delivered(receiver, pattern, [tail.encode() for tail in tails], ordered=True)
        expect_equal(receiver.envelopes(pattern, 2), [f"{root}.{it}" for it in tails], "subjects")


def first_requests(sender: Client, receiver: Client, topic: Topic, opening: str) -> None:
    """Each request leaves together with the subscription to its inbox."""
    subscribe(receiver, topic, sender)
    for payload in numbered(5):
        outcome = sender.request_anew(topic, opening, "localhost", payload)
        expect_equal(outcome, [f"0:{receiver.reply_to(payload).hex()}"], f"reply at {sender}")
    outcome = sender.request_anew(topic, opening, "another-name", b"?")
    expect_equal(outcome, ["wrong-host"], "outcome with a name that the certificate lacks")


def expect_shared(members: list[Client], topic: Topic, payloads: list[bytes]) -> None:
    """Expects each payload at exactly one member, and some at each."""

    def shares() -> list[list[bytes]]:
        return [delivered(member, topic) for member in members]

    eventually(lambda: len(set(payloads).difference(*shares())), 0, "messages that nobody got")
    expect_equal(sorted(itertools.chain(*shares())), sorted(payloads), "messages at the members")
    idle = [member.name for member, share in zip(members, shares(), strict=True) if not share]
    expect_equal(idle, [], "members that got nothing")


def wait_behind(sender: Client, receivers: list[Client]) -> None:
    """Waits until the receivers' routes, and all that `sender` has published, have arrived."""
    topic = Topic.fresh()
    for receiver in receivers:
        receiver.subscribe(topic)
    wait_in_reach(sender, list(receivers), topic)


def queue_group(near: Client, far: Client) -> None:
    topic, payloads = Topic.fresh(), numbered(400)
    near.join(topic)
    far.join(topic)
    for sender, half in (near, payloads[:200]), (far, payloads[200:]):
        wait_behind(sender, [near, far])
        sender.multicast(topic, half)
        wait_behind(sender, [near, far])
    expect_shared([near, far], topic, payloads)


def drain(sender: Client, staying: Client, leaving: Client) -> None:
    topic, sent, stop = Topic.fresh(), list[bytes](), threading.Event()
    members = [staying, leaving]
    staying.join(topic)
    wait_behind(sender, members)

    def flow() -> None:
        while not stop.is_set():
            batch = [b"%d" % (len(sent) + i) for i in range(20)]
            sender.multicast(topic, batch)
            sent.extend(batch)

    def wait_for_more(member: Client) -> None:
        prefix = f"message {topic.name} "
        member.process.wait_for(prefix, len(member.process.lines(prefix)) + 20)

    with ThreadPoolExecutor(max_workers=1) as pool:
        flowing = pool.submit(flow)
        try:
            # One drain may fall between two batches, so there are several.
            for command in [["drain", topic.name]] * 4 + [["drain-connection"]]:
                leaving.join(topic)
                wait_for_more(leaving)
                leaving.process.command(*command)
            wait_for_more(staying)
        finally:
            stop.set()
        flowing.result()
    wait_behind(sender, [staying])
    expect_shared(members, topic, sent)


def jetstream(caller: Client, bystander: Client) -> None:
    everything = Topic(">")
    # It would answer the call if it got it, which no library takes for "unavailable".
    bystander.subscribe(everything)
    try:
        wait_routed(caller, Topic.fresh())
        started = time.monotonic()
        expect_equal(caller.process.command("jetstream"), ["unavailable"], "outcome")
        if (took := time.monotonic() - started) > PROMPTLY:
            raise CheckError(f"the call took {took:.1f} s")
    finally:
        bystander.unsubscribe(everything)
    wait_unrouted(caller, Topic.fresh())


def run_with_rules(suite: Suite) -> None:
    nodes = init_mesh(suite, 2, "closed", ["--nats"])
    for node in nodes:
        node.config.write_text(node.config.read_text() + RULES)
        start(suite, node)
    for near, far in pairs_across(suite, nodes):
        with suite.check(f"{near.library.name}: with only svc.> open, requests work; others fail"):
            topic = Topic(f"svc.{Topic.fresh().name}")
            first_requests(near, far, topic, OPENINGS[0])
            near.multicast(Topic("unlisted"), [b"?"])
            errors = [text.lower() for text in near.process.wait_for("forbidden ")]
            texts = [text.rpartition("permissions violation ")[2] for text in errors]
            expect_equal(texts, ['for publish to "unlisted"'], "errors")
            unicast(near, far, topic, numbered(3))
            expect_equal(far.process.lines("forbidden "), [], f"errors at {far}")
            near.expect_never_disconnected()


def readme_example(suite: Suite) -> None:
    readme = (SOURCES.parent.parent / "README.md").read_text()
    block = re.search(r"^```python\n(.*?)^```$", readme, re.DOTALL | re.MULTILINE)
    if block is None:
        raise CheckError("README.md has no Python example")
    # Any other spelling would escape the replacement, and reach a port that is not ours.
    expect_equal(re.findall(r"\w+://[^\"']*", block[1]), ["tls://localhost:7404"], "URLs")
    node = init_mesh(suite, 3, "mesh", ["--nats"])[0]
    suite.spawn("up", [AMESH, "up", "mesh"])
    wait_listening(node)
    example = suite.spawn("example", [PYTHON, "-c", block[1].replace("7404", str(node.nats_port))])
    expect_equal(example.wait(), 0, "exit status of the example")
    expect_equal(example.wait_for(""), ["7.81"], "output")
