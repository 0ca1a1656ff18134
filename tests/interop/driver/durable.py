"""Durable topics with the stock SDKs and NATS clients.

Both nodes store. The stock clients are on the second, and the first is the one that is killed.
"""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from http.client import HTTPConnection
from typing import Any

from .harness import AMESH, PATIENCE, CheckError, Suite, eventually, expect_equal, succeed
from .nats import LIBRARIES, Client, wait_listening
from .nodes import Node, init_mesh, start
from .peers import JAVA_VERSIONS, Commands, Sdk, Topic, go_sdk, java_sdk
from .traffic import delivered, expect_delivered, numbered, subscribe, wait_in_reach

STORE = """
[topics]
durable = ["stored."]

[store]
max_size = "1 MiB"
"""
SUBSCRIBER = """
[[durable_subscribers]]
client = "{client}"
topic = "{topic.name}"
in_flight = {in_flight}
redeliver_after = "{redeliver_after}"
"""
BATCH = 50


@dataclass(frozen=True)
class Application:
    """A client program, with the name of its certificate and its `in_flight`."""

    name: str
    start: Callable[[Node], Sdk]
    in_flight: int = 512

    def topic(self, purpose: str) -> Topic:
        return Topic(f"stored.{self.name}.{purpose}")

    def tables(self) -> str:
        # Only `retry` redelivers within a run, so that a repeat on another topic is a fault.
        delays = {"away": "1h", "live": "1h", "kill": "1h", "retry": "5s"}
        table = partial(SUBSCRIBER.format, client=self.name, in_flight=self.in_flight)
        return "".join(table(topic=self.topic(it), redeliver_after=delays[it]) for it in delays)


def applications(suite: Suite) -> list[Application]:
    old, new = JAVA_VERSIONS
    # Those that call back on several threads keep the order only with one message in flight.
    return [
        Application("java-one-thread", lambda node: java_sdk(suite, old, [node])),
        Application("java-threads", lambda node: java_sdk(suite, new, [node], threads=4), 1),
        Application("go", partial(go_sdk, suite), 1),
        *(Application(it.name.replace(".", "-"), partial(Client, suite, it)) for it in LIBRARIES),
    ]


def run(suite: Suite) -> None:
    far, near = init_mesh(suite, 2, options=["--nats"])
    apps = applications(suite)
    for app in apps:
        succeed([AMESH, "cert", "add-client", suite.folder / "mesh", suite.folder / app.name])
    far.config.write_text(far.config.read_text() + STORE)
    near.config.write_text(near.config.read_text() + STORE + "".join(it.tables() for it in apps))
    far_process = start(suite, far)
    start(suite, near)
    wait_listening(near)
    publisher = Commands(suite, far)

    def connect(app: Application) -> Sdk:
        return app.start(replace(near, sdk_certs=suite.folder / app.name))

    for app in apps:
        publisher.multicast(app.topic("away"), numbered(BATCH))
    peers = {app: connect(app) for app in apps}

    for app, peer in peers.items():
        with suite.check(f"{peer} gets what it missed, in order, and its replies acknowledge"):
            peer.subscribe(app.topic("away"))
            wait_backlog(far, app.topic("away"), 0, of=BATCH)
            expect_in_order(peer, app.topic("away"), numbered(BATCH))
        with suite.check(f"{peer} gets no live copy as well, from either node"):
            no_live_copy(publisher, Commands(suite, near), peer, app.topic("live"))
        if not isinstance(peer, Client):
            with suite.check(
                f"{peer}: multicasts are stored, and `amesh sub --durable` reads them"
            ):
                peer.multicast(app.topic("sent"), numbered(BATCH))
                expect_stored(near, far, app.topic("sent"), numbered(BATCH))
            continue
        with suite.check(f"{peer}: an unanswered message comes again, with its ID and count 2"):
            redelivery(publisher, peer, app.topic("retry"))
        with suite.check(f"{peer}: JetStream's publish gets receipts, and a retry is stored once"):
            receipts(peer, far, app.topic("sent"))

    payloads = numbered(3 * BATCH)
    early, away, late = (payloads[i * BATCH : (i + 1) * BATCH] for i in range(3))
    unanswered, answered = BATCH // 2, dict[Application, list[bytes]]()
    for app, peer in peers.items():
        topic = app.topic("kill")
        peer.ignore(topic, early[unanswered])
        peer.subscribe(topic)
        publisher.multicast(topic, early)
        # An SDK's callback blocks, and holds up the messages behind it.
        behind = early[unanswered + 1 :] if isinstance(peer, Client) else []
        answered[app] = early[:unanswered] + behind
        with suite.check(f"{peer}: what it has not answered stays in the backlog"):
            expect_in_order(peer, topic, early[: unanswered + 1] + behind)
            wait_backlog(far, topic, BATCH - len(answered[app]), of=BATCH)
    for app, peer in peers.items():
        peer.kill()
        publisher.multicast(app.topic("kill"), away)
    far_process.stop()
    start(suite, far)
    peers = {app: connect(app) for app in apps}
    for app, peer in peers.items():
        with suite.check(f"{peer} misses nothing after it and the storing node are killed"):
            topic = app.topic("kill")
            peer.subscribe(topic)
            publisher.multicast(topic, late)
            wait_backlog(far, topic, 0, of=len(payloads))
            expect_rest(peer, topic, payloads, answered[app])

    # Last, because it leaves the store full.
    for peer in peers.values():
        if isinstance(peer, Client):
            with suite.check(f"{peer}: JetStream's publish fails with the cause at max_size"):
                refusal(peer, Topic("stored.full"))


def store_status(node: Node) -> dict[str, Any]:
    with closing(HTTPConnection("127.0.0.1", node.admin_port, timeout=PATIENCE)) as admin:
        admin.request("GET", "/status")
        return dict(json.load(admin.getresponse())["store"])


def count_stored(status: dict[str, Any], topic: Topic) -> int:
    return sum(row["messages"] for row in status["topics"] if row["name"] == topic.name)


def wait_backlog(node: Node, topic: Topic, backlog: int, *, of: int) -> None:
    """With the count of stored messages, since a status from before they came also has 0."""

    def counts() -> tuple[list[int], int]:
        status = store_status(node)
        rows = [row for row in status["subscriptions"] if row["topic"] == topic.name]
        return [row["backlog"] for row in rows], count_stored(status, topic)

    eventually(counts, ([backlog], of), f"backlogs and stored messages of {topic.name}")


def expect_in_order(peer: Sdk, topic: Topic, payloads: list[bytes]) -> None:
    """Unlike `expect_delivered`, it asks for the order of every client."""
    expect_delivered(peer, topic, payloads, ordered=False)
    expect_equal(delivered(peer, topic), payloads, f"order at {peer}")


def expect_rest(peer: Sdk, topic: Topic, payloads: list[bytes], answered: list[bytes]) -> None:
    """Expects all but `answered`, in order. Those may come too, as a kill can lose their acks."""
    eventually(lambda: payloads[-1] in peer.received(topic), True, f"the last message at {peer}")
    got = peer.received(topic)
    expected = [it for it in payloads if it in got or it not in answered]
    expect_equal(got, expected, f"messages at {peer}")


def expect_stored(storing: Node, reading: Node, topic: Topic, payloads: list[bytes]) -> None:
    """Reads only once all are stored, so that none can come live."""
    eventually(lambda: count_stored(store_status(storing), topic), len(payloads), "stored messages")
    reader = ["--node", str(reading.config.parent), "--durable", "reader"]
    output = succeed([AMESH, "sub", *reader, "--count", str(len(payloads)), topic.name])
    expect_equal(output.encode().splitlines(), payloads, "output of `amesh sub`")
    wait_backlog(storing, topic, 0, of=len(payloads))


def no_live_copy(remote: Commands, local: Commands, peer: Sdk, topic: Topic) -> None:
    payloads = numbered(2 * BATCH)
    peer.subscribe(topic)
    # An ordinary subscriber beside it shows that live copies do reach its node.
    local.subscribe(topic, "sub")
    wait_in_reach(remote, [local, peer], topic)
    for sender, end in (remote, BATCH), (local, 2 * BATCH):
        sender.multicast(topic, payloads[end - BATCH : end])
        expect_delivered(local, topic, payloads[:end], ordered=True)
        expect_in_order(peer, topic, payloads[:end])
    # A copy that lagged would come before this request.
    subscribe(peer, Topic.fresh(), remote)
    expect_in_order(peer, topic, payloads)


def redelivery(publisher: Commands, client: Client, topic: Topic) -> None:
    first, second, third = payloads = numbered(3)
    client.ignore(topic, second)
    publisher.multicast(topic, payloads)
    client.subscribe(topic)
    expect_in_order(client, topic, [first, second, third, second])
    wait_backlog(publisher.node, topic, 0, of=3)

    # Our client is the reference for the IDs.
    reader = ["--node", str(publisher.node.config.parent), "--durable", "reader"]
    output = succeed([AMESH, "sub", *reader, "--json", "--count", "3", topic.name])
    ids = [json.loads(line)["id"] for line in output.splitlines()]
    expect_equal(len(set(ids)), 3, "different IDs")
    expected = [
        [f"Amesh-Deliveries={count}", f"Amesh-Id={ids[i]}"]
        for i, count in ((0, 1), (1, 1), (2, 1), (1, 2))
    ]
    got = [sorted(envelope.split()[1:]) for envelope in client.envelopes(topic, 4)]
    expect_equal(got, expected, f"headers at {client}")


def receipts(client: Client, reading: Node, topic: Topic) -> None:
    outcomes = [client.jetstream_publish(topic, b"plain") for _ in range(2)]
    for payload, message_id in (b"order", "a"), (b"order", "b"), (b"retry", "a"):
        outcomes.append(client.jetstream_publish(topic, payload, message_id))
    verdicts = [["stored", "amesh"]] * 4 + [["duplicate", "amesh"]]
    expect_equal([outcome[:2] for outcome in outcomes], verdicts, "receipts")
    *numbers, repeated = (int(outcome[2]) for outcome in outcomes)
    expect_equal(numbers, sorted(set(numbers)), "sequence numbers, which have to rise")
    expect_equal(repeated, numbers[2], "sequence number of the retry")
    # A stored retry would come before this.
    client.jetstream_publish(topic, b"last")
    expect_stored(client.node, reading, topic, [b"plain", b"plain", b"order", b"order", b"last"])


def refusal(client: Client, topic: Topic) -> None:
    # Twice `max_size` in all.
    for _ in range(32):
        outcome = client.jetstream_publish(topic, bytes(64 << 10))
        if outcome[0] != "stored":
            break
    expect_equal(outcome[:3], ["refused", "503", "10077"], "outcome")
    cause = " ".join(outcome[3:])
    if "[store] max_size" not in cause or topic.name not in cause:
        raise CheckError(f"the error does not name the limit and the topic: {cause}")
