"""Exchanges between two peers that several suites check."""

import itertools
import uuid
from collections.abc import Sequence

from .harness import eventually, expect_equal
from .peers import NO_SUBSCRIBER, PROBE, Peer, Topic


def numbered(count: int) -> list[bytes]:
    return [b"message-%d" % i for i in range(count)]


def ring(peers: Sequence[Peer]) -> list[tuple[Peer, Peer]]:
    """Pairs in which every peer sends once and receives once."""
    return list(itertools.pairwise([*peers, peers[0]]))


def subscribe(receiver: Peer, topic: Topic, sender: Peer) -> None:
    """Subscribes and waits for the route: the protocol has no acknowledgement."""
    receiver.subscribe(topic)
    wait_routed(sender, topic)


def wait_routed(sender: Peer, topic: Topic) -> None:
    eventually(lambda: sender.probe(topic), 0, f"result of a request from {sender}")


def wait_unrouted(sender: Peer, topic: Topic) -> None:
    eventually(lambda: sender.probe(topic), NO_SUBSCRIBER, f"result of a request from {sender}")


def wait_in_reach(sender: Peer, receivers: list[Peer], topic: Topic) -> None:
    """Waits until a multicast from `sender` reaches every receiver."""
    mark = PROBE + uuid.uuid4().hex.encode()

    def unreached() -> list[str]:
        sender.multicast(topic, [mark])
        return [peer.name for peer in receivers if mark not in peer.received(topic)]

    eventually(unreached, list[str](), f"subscribers that {sender} does not reach")


def delivered(receiver: Peer, topic: Topic) -> list[bytes]:
    return [payload for payload in receiver.received(topic) if not payload.startswith(PROBE)]


def expect_delivered(
    receiver: Peer, topic: Topic, payloads: list[bytes], *, skip: int = 0, ordered: bool
) -> None:
    """Expects exactly `payloads` after the first `skip` deliveries."""
    eventually(
        lambda: min(len(delivered(receiver, topic)) - skip, len(payloads)),
        len(payloads),
        f"messages at {receiver}",
    )
    arrange = list if ordered and receiver.keeps_order else sorted
    got = delivered(receiver, topic)[skip:]
    expect_equal(arrange(got), arrange(payloads), f"messages at {receiver}")


def unicast(sender: Peer, receiver: Peer, topic: Topic, payloads: list[bytes]) -> None:
    skip = len(delivered(receiver, topic))
    replies = [(0, receiver.reply_to(payload)) for payload in payloads]
    expect_equal(sender.request(topic, payloads), replies, f"replies at {sender}")
    expect_delivered(receiver, topic, payloads, skip=skip, ordered=False)


def multicast(sender: Peer, receivers: list[Peer], topic: Topic, payloads: list[bytes]) -> None:
    skips = [len(delivered(receiver, topic)) for receiver in receivers]
    sender.multicast(topic, payloads)
    for receiver, skip in zip(receivers, skips, strict=True):
        expect_delivered(receiver, topic, payloads, skip=skip, ordered=sender.sends_in_order)


def exchange(
    sender: Peer, receiver: Peer, payloads: list[bytes], topic: Topic | None = None
) -> None:
    """Sends the payloads as multicasts and then as unicasts, by default on a new public topic."""
    topic = topic or Topic.fresh()
    subscribe(receiver, topic, sender)
    multicast(sender, [receiver], topic, payloads)
    unicast(sender, receiver, topic, payloads)
    receiver.unsubscribe(topic)
