"""FISCO's 3.x SDKs, with each other, with a 2.x SDK and with the amesh commands."""

import itertools
import random
from functools import partial

from .harness import Suite, eventually, expect_equal
from .nodes import Node, start_mesh
from .peers import JAVA_3_VERSIONS, JAVA_VERSIONS, NO_SUBSCRIBER, Commands, Peer, Topic, java_sdk
from .sdk import BURST, multicast_once
from .traffic import exchange, multicast, numbered, subscribe, unicast, wait_unrouted

REFUSED = 103
WRAP = 1 << 16
FAULTY_REPLIES = range(WRAP - 42, WRAP)
"""The lengths of reply that Java 3.8.0 would corrupt."""


def clients_of(node: Node) -> int:
    return len(node.status()["clients"])


def run(suite: Suite) -> None:
    nodes = start_mesh(suite, 4)
    sound, faulty = sdks = [java_sdk(suite, v, [nodes[i]]) for i, v in enumerate(JAVA_3_VERSIONS)]
    old, ours = java_sdk(suite, JAVA_VERSIONS[-1], [nodes[2]]), Commands(suite, nodes[3])
    peers: list[Peer] = [*sdks, old, ours]
    closes = [sdk.node.status()["closes"] for sdk in sdks]

    for sender, receiver in itertools.product(peers, peers):
        if sender in sdks or receiver in sdks:
            with suite.check(f"{sender} to {receiver}: unicast and multicast, and a burst of each"):
                exchange(sender, receiver, numbered(3))
                exchange(sender, receiver, numbered(BURST))

    for sender, receiver in itertools.permutations(sdks):
        with suite.check(f"{sender} gets 3001 before {receiver} subscribes and after it leaves"):
            topic = Topic.fresh()
            expect_equal(sender.probe(topic), NO_SUBSCRIBER, "result")
            subscribe(receiver, topic, sender)
            receiver.unsubscribe(topic)
            wait_unrouted(sender, topic)
        with suite.check(f"{sender} to {receiver}: binary and 1 MiB payloads, a topic in UTF-8"):
            payloads = [bytes(range(256)), random.Random(1).randbytes(1 << 20)]
            exchange(sender, receiver, payloads, Topic(Topic.fresh().name + "题" * 80))

    around = [random.Random(n).randbytes(n) for n in range(WRAP - 80, WRAP + 4)]
    for receiver in sdks:
        with suite.check(f"{receiver} receives every length around {WRAP} whole"):
            exchange(old, receiver, [*around, bytes(2 * WRAP - 21)])
    with suite.check(f"{sound} gets replies of every length around {WRAP}"):
        subscribe(old, topic := Topic.fresh(), sound)
        unicast(sound, old, topic, around)
    with suite.check(f"{faulty} gets {REFUSED} for just the replies that it would corrupt"):
        subscribe(old, topic := Topic.fresh(), faulty)
        replies = map(old.reply_to, around)
        expected = [(REFUSED, b"") if len(it) in FAULTY_REPLIES else (0, it) for it in replies]
        expect_equal(faulty.request(topic, around), expected, "replies")
        multicast(faulty, [old], topic, [b"still connected"])
        lost = faulty.node.status()["undelivered"]
        expect_equal(lost, {"sdk_length_fault": len(FAULTY_REPLIES)}, "lost messages")

    with suite.check("no SDK lost its connection"):
        for sdk, before in zip(sdks, closes, strict=True):
            expect_equal(sdk.node.status()["closes"], before, f"closes at the node of {sdk}")

    for version in JAVA_3_VERSIONS:
        with suite.check(f"java-{version} broadcasts through two nodes; subscribers get it once"):
            both = java_sdk(suite, version, nodes[:2])
            for node in nodes[:2]:
                eventually(partial(clients_of, node), 2, "clients")
            multicast_once(both, peers)
