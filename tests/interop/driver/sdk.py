"""Public topics between the stock SDKs and the amesh commands, each on a node of its own."""

import itertools
import random
import time

from .harness import Suite, expect_equal
from .nodes import init_mesh, start, start_mesh
from .peers import (
    JAVA_3_VERSIONS,
    JAVA_VERSIONS,
    NO_SUBSCRIBER,
    Commands,
    Peer,
    Topic,
    java_sdk,
    stock_sdks,
)
from .traffic import (
    exchange,
    multicast,
    numbered,
    ring,
    subscribe,
    unicast,
    wait_in_reach,
    wait_routed,
    wait_unrouted,
)

BURST = 1000
IDLE_SECONDS = 65
"""Longer than Java's 10 s read timeout, Go's 40 s between heartbeats and FISCO's 60 s limit."""


def run(suite: Suite) -> None:
    nodes = start_mesh(suite, 4)
    sdks = stock_sdks(suite, nodes)
    ours = Commands(suite, nodes[3])
    peers: list[Peer] = [*sdks, ours]

    for sender, receiver in itertools.permutations(peers, 2):
        with suite.check(f"{sender} to {receiver}: unicast and multicast"):
            exchange(sender, receiver, numbered(3))

    for sender, receiver in ring(peers):
        with suite.check(f"{sender} gets 100 before {receiver} subscribes and after it leaves"):
            topic = Topic.fresh()
            expect_equal(sender.probe(topic), NO_SUBSCRIBER, "result")
            subscribe(receiver, topic, sender)
            receiver.unsubscribe(topic)
            wait_unrouted(sender, topic)
        with suite.check(f"{sender} to {receiver}: bursts of {BURST}"):
            exchange(sender, receiver, numbered(BURST))

    for sender, receiver in ring(sdks):
        with suite.check(f"{sender} to {receiver}: empty, binary and 1 MiB payloads"):
            large = random.Random(1).randbytes(1 << 20)
            exchange(sender, receiver, [b"", bytes(range(256)), large])
        with suite.check(f"{sender} to {receiver}: a topic of 254 bytes of UTF-8"):
            longest = Topic(Topic.fresh().name.ljust(14, "-") + "题" * 80)
            exchange(sender, receiver, numbered(1), longest)
        with suite.check(f"{sender} is its own subscriber"):
            exchange(sender, sender, numbered(3))

    for sdk in sdks:
        with suite.check(f"{sdk} to `amesh sub`, which acknowledges requests"):
            topic = Topic.fresh()
            ours.subscribe(topic, "sub")
            wait_in_reach(sdk, [ours], topic)
            multicast(sdk, [ours], topic, numbered(3))
            expect_equal(sdk.request(topic, [b"noted?"]), [(0, b"")], "replies")

    for version in JAVA_VERSIONS:
        with suite.check(f"java-{version} multicasts through two nodes; subscribers get it once"):
            multicast_once(java_sdk(suite, version, nodes[:2]), peers)

    with suite.check("no SDK lost its connection"):
        for sdk in sdks:
            sdk.expect_never_disconnected()


def multicast_once(sender: Peer, receivers: list[Peer]) -> None:
    topic = Topic.fresh()
    for receiver in receivers:
        receiver.subscribe(topic)
    # The first two receivers are on the sender's two nodes, so both will have every route.
    for neighbour in receivers[:2]:
        wait_in_reach(neighbour, receivers, topic)
    multicast(sender, receivers, topic, numbered(200))
    # A second copy that lagged behind the first round shows up in this one.
    multicast(sender, receivers, topic, [b"last"])
    for receiver in receivers:
        receiver.unsubscribe(topic)


def run_idle(suite: Suite) -> None:
    nodes = init_mesh(suite, 4)
    processes = [start(suite, node) for node in nodes]
    sdks = stock_sdks(suite, nodes)
    sdks3 = [java_sdk(suite, version, [nodes[3]]) for version in JAVA_3_VERSIONS]
    peers = [*sdks, *sdks3, Commands(suite, nodes[0])]
    routes = [(*pair, Topic.fresh()) for pair in ring(peers)]
    for sender, receiver, topic in routes:
        subscribe(receiver, topic, sender)
    closes = nodes[3].status()["closes"]
    time.sleep(IDLE_SECONDS)
    for sender, receiver, topic in routes:
        with suite.check(f"{sender} to {receiver} after {IDLE_SECONDS} s of silence"):
            unicast(sender, receiver, topic, [b"awake?"])
    with suite.check("no SDK lost its connection"):
        for sdk in sdks:
            sdk.expect_never_disconnected()
        expect_equal(nodes[3].status()["closes"], closes, "closes at the node of the 3.x SDKs")

    # Go is left out: it never recovers from a lost connection, whatever the node does.
    go = sdks[-1]
    for node, process in zip(nodes, processes, strict=True):
        if node != go.node:
            process.stop()
            start(suite, node)
    for _, receiver, topic in routes:
        if receiver is not go:
            with suite.check(f"{receiver} subscribes again after its node is killed and restarted"):
                wait_routed(go, topic)
                unicast(go, receiver, topic, [b"back?"])
