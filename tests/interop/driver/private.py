"""Private topics, with every client as publisher and as subscriber."""

import itertools
from concurrent.futures import ThreadPoolExecutor

from .harness import Suite, expect_equal
from .nodes import start_mesh
from .peers import JAVA_VERSIONS, Commands, KeyPair, Peer, Topic, stock_sdks
from .traffic import exchange, multicast, numbered, ring, subscribe, unicast, wait_unrouted


def run(suite: Suite) -> None:
    here, there = start_mesh(suite, 2)
    right, wrong = (KeyPair.generate(suite.folder / name) for name in ("right", "wrong"))
    near_sdks, far_sdks = stock_sdks(suite, [here] * 3), stock_sdks(suite, [there] * 3)
    near: list[Peer] = [*near_sdks, Commands(suite, here)]
    far: list[Peer] = [*far_sdks, Commands(suite, there)]

    for publisher, subscriber in [*itertools.product(near, far), *ring(near)]:
        where = "on one node" if publisher.node == subscriber.node else "across nodes"
        with suite.check(f"{publisher} to {subscriber} {where}, with the right key"):
            exchange(publisher, subscriber, numbered(3), Topic.fresh(right))
        with suite.check(f"{publisher} to {subscriber} {where}, with the wrong key"):
            holder = Commands(suite, subscriber.node)
            shut_out(publisher, subscriber, holder, Topic.fresh(right), wrong)

    for publisher, subscriber in itertools.product(near_sdks, far_sdks[: len(JAVA_VERSIONS)]):
        with suite.check(f"{publisher} keeps reaching {subscriber} as it changes other topics"):
            outlast_changes(publisher, subscriber, Topic.fresh(right))

    with suite.check("no SDK lost its connection"):
        for sdk in [*near_sdks, *far_sdks]:
            sdk.expect_never_disconnected()


def shut_out(publisher: Peer, impostor: Peer, holder: Peer, topic: Topic, wrong: KeyPair) -> None:
    """The key holder is served, and the impostor on the same node gets nothing."""
    public = Topic.fresh()
    impostor.subscribe(topic.with_keys(wrong))
    # Once the later subscription has a route, the publisher's node knows of the earlier one.
    subscribe(impostor, public, publisher)
    subscribe(holder, topic, publisher)
    multicast(publisher, [holder], topic, numbered(10))
    unicast(publisher, holder, topic, numbered(10))
    holder.unsubscribe(topic)
    wait_unrouted(publisher, topic)
    # Anything that leaked is ahead of this message.
    multicast(publisher, [impostor], public, [b"last"])
    expect_equal(impostor.received(topic), [], f"private messages at {impostor}")
    impostor.unsubscribe(topic)
    impostor.unsubscribe(public)


def outlast_changes(publisher: Peer, subscriber: Peer, topic: Topic) -> None:
    """Java renews its verify channel at every change; no message meanwhile may be lost."""

    def change_topics() -> None:
        for _ in range(10):
            other = Topic.fresh()
            subscriber.subscribe(other)
            subscriber.unsubscribe(other)

    subscribe(subscriber, topic, publisher)
    with ThreadPoolExecutor(max_workers=1) as pool:
        for _ in range(3):
            changes = pool.submit(change_topics)
            multicast(publisher, [subscriber], topic, numbered(50))
            unicast(publisher, subscriber, topic, numbered(50))
            changes.result()
    unicast(publisher, subscriber, topic, [b"after"])
    subscriber.unsubscribe(topic)
