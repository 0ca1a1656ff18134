"""Each function here takes one sample: a few named numbers."""

import os
import statistics
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import system_calls
from contestants import Conditions, Mesh, Pair
from lab import BenchError, Lab, Process

Sample = dict[str, float]

KIB = 1024
MIB = 1024 * KIB
CIPHER = "AES_128_GCM"
"""Under TLS 1.3, but for stock clients: like FISCO's SDKs, they end up with TLS 1.2."""
SETTLE_SECONDS = 1.0
"""Left for the work of starting up to end before anything is called idle."""


@dataclass(frozen=True)
class Load:
    """What the load generator sends."""

    pattern: str
    size: int
    in_flight: int
    subscribers: int = 1
    topics: int = 1
    rate: int | None = None
    count: int | None = None

    def prepare(self, pair: Pair, topic: str, seconds: float, warm_up: float) -> Process:
        """Starts a generator, which then waits for its cue."""
        options = {**vars(self), "seconds": seconds, "warm_up": warm_up}
        words = (f"--{k.replace('_', '-')}={v}" for k, v in options.items() if v is not None)
        command = (*pair.clients(topic), "load", *words)
        return pair.lab.start_driver("the load", *command, driver=pair.driver)


def _finish(generator: Process, seconds: float) -> tuple[Sample, int]:
    """A generator's figures, and how many messages it counted. Any loss voids them."""
    outcome = generator.read(seconds)
    report = outcome["report"]
    if outcome["trouble"]:
        raise BenchError(f"of {report['sent']} messages: {outcome['trouble']}")
    if CIPHER not in report["cipher"]:
        raise BenchError(f"the cipher was {report['cipher']}, not {CIPHER}")
    sample = {
        "rate": report["messages_per_second"],
        "megabytes": report["megabytes_per_second"],
        "p50": report["latency_micros"]["p50"],
        "p99": report["latency_micros"]["p99"],
        "pause": report["longest_pause_micros"] / 1e3,
    }
    return sample, report["received"]


def cpu_micros(generator: Process, pair: Pair) -> Sample:
    """The CPU time so far of a load and of its two servers."""
    servers = pair.a.cpu_seconds() + pair.b.cpu_seconds()
    return {"cpu_client": generator.cpu_seconds() * 1e6, "cpu_servers": servers * 1e6}


def throughput(load: Load, pair: Pair, *, counts_calls: bool = False) -> Sample:
    """The load's figures, and what each counted message cost."""
    seconds, servers = pair.lab.setup.seconds, (pair.a, pair.b)
    generator = load.prepare(pair, "bench", seconds, warm_up=seconds / 4)

    def totals() -> Sample:
        return cpu_micros(generator, pair) | {"wake_ups": sum(it.wake_ups() for it in servers)}

    calls = system_calls.count(pair.lab, servers) if counts_calls else None
    before = totals()
    generator.cue()
    sample, received = _finish(generator, seconds)
    costs = {key: total - before[key] for key, total in totals().items()}
    costs |= {"calls": calls()} if calls else {}
    return sample | {key: cost / received for key, cost in costs.items()}


def beside_other_work(work: str, load: Load, pair: Pair) -> Sample:
    """The same, while other_work.py runs on every core."""
    for core in os.sched_getaffinity(0):
        script = Path(__file__).with_name("other_work.py")
        pair.lab.start_driver("other work", script, work, core, driver=Path(sys.executable))
    return throughput(load, pair)


def long_link(load: Load, round_trip_ms: int, pair: Pair) -> Sample:
    sample = throughput(load, pair)
    if sample["p50"] < round_trip_ms / 2 * 1e3:
        raise BenchError("the messages went round the proxy")
    return sample


def priority(bulk: Load, urgent: Load, link_megabytes: float, pair: Pair) -> Sample:
    """Small requests at a steady rate, while a bulk topic fills the link from end to end."""
    seconds = pair.lab.setup.seconds
    margin = 0.5
    protocol = "nats-urgent" if pair.protocol == "nats" else pair.protocol
    requests = urgent.prepare(replace(pair, protocol=protocol), "high", seconds, warm_up=0)
    flood = bulk.prepare(pair, "bulk", seconds + 2 * margin, warm_up=0)
    flood.cue()
    time.sleep(margin)
    requests.cue()
    sample, _ = _finish(requests, seconds)
    sample["megabytes"] = _finish(flood, seconds)[0]["megabytes"]
    if sample["megabytes"] > 1.05 * link_megabytes:
        raise BenchError("the messages went round the proxy")
    return sample


def idle_memory(pair: Pair) -> Sample:
    time.sleep(SETTLE_SECONDS)
    servers, fields = (pair.a, pair.b), {"rss": "VmRSS", "data": "RssAnon"}
    return {key: max(it.memory_kib(field) for it in servers) / KIB for key, field in fields.items()}


def idle_clients(count: int, pair: Pair) -> Sample:
    """What B grows by for each connected client that has one topic and says nothing."""
    time.sleep(SETTLE_SECONDS)
    before = pair.b.memory_kib()
    command = [*pair.clients("idle"), "hold", "--clients", count]
    holder = pair.lab.start("the clients", pair.lab.setup.driver, *command)
    holder.read(extra_seconds=count / 50)
    time.sleep(SETTLE_SECONDS)
    after = pair.b.memory_kib()
    holder.check_alive()
    return {"per_client": (after - before) / count, "rss": after / KIB}


def new_subscription(pair: Pair) -> Sample:
    command = [*pair.clients("new"), "subscribe", "--count", 200]
    waits = pair.lab.start("the clients", pair.lab.setup.driver, *command).read()
    return {"p50": waits["p50"], "p99": waits["p99"]}


def many_topics(load: Load, conditions: Conditions, lab: Lab) -> Sample:
    """A load that takes all its topics in turn, and then the link's bytes for one more topic."""
    mesh = Mesh(lab, 2)
    pair = mesh.start_pair("sdk", conditions)
    sample = throughput(load, pair)

    def link_bytes() -> int:
        (peer,) = mesh.status(1)["peers"]
        return int(peer["bytes_sent"] + peer["bytes_received"])

    def subscribe(number: int) -> int:
        before = link_bytes()
        lab.start_driver("a subscriber", *pair.clients(f"new{number}"), "hold", "--clients", 1)
        lab.wait_for("A to learn", lambda: mesh.status(0)["topic_count"] == load.topics + number)
        return link_bytes() - before

    # The median leaves out a heartbeat that falls into one of them.
    return sample | {"delta": statistics.median(map(subscribe, range(1, 6)))}


def full_mesh(size: int, lab: Lab) -> Sample:
    """Starts `size` nodes at once, each with the others as its peers, and then leaves them idle."""
    alone = Mesh(lab, 1)
    unlinked = alone.start(0, {})
    lab.wait_for("a node", lambda: alone.links(0) == 0)

    mesh = Mesh(lab, size)
    start = time.monotonic()
    nodes = [mesh.start(node, {}) for node in range(size)]
    # One node at a time, so that the asking takes little from the nodes.
    waiting = list(range(size))

    def converged() -> bool:
        while waiting and mesh.links(waiting[-1]) == size - 1:
            waiting.pop()
        return not waiting

    lab.wait_for("every link", converged, period=0.02)
    converge = time.monotonic() - start

    time.sleep(SETTLE_SECONDS)
    # At least one of each periodic message: heartbeats and announcements.
    seconds = max(5.0, lab.setup.seconds)
    before = sum(node.cpu_seconds() for node in nodes)
    time.sleep(seconds)
    cpu = (sum(node.cpu_seconds() for node in nodes) - before) / seconds / size
    rss = statistics.mean(node.memory_kib() for node in nodes)
    if any(mesh.links(node) != size - 1 for node in range(size)):
        raise BenchError("a link of the idle mesh went down")
    # Without the pages of code that the first link brings in.
    data = statistics.mean(node.memory_kib("RssAnon") for node in nodes)
    per_link = (data - unlinked.memory_kib("RssAnon")) / (size - 1)
    return {"converge": converge, "idle_cpu": cpu * 100, "per_link": per_link, "rss": rss / KIB}


def deaf_subscriber(load: Load, total: int, pair: Pair) -> Sample:
    """`total` bytes flow to one subscriber, past another on the same topic that never reads."""
    assert pair.slow_readers_cut
    generator = replace(load, count=total // load.size).prepare(pair, "bench", 0, warm_up=0)
    pair.lab.start_driver(
        "the deaf client", *pair.clients("bench"), "hold", "--clients=1", "--deaf"
    )
    generator.cue()
    sample, _ = _finish(generator, 0)
    peak = max(pair.a.memory_kib("VmHWM"), pair.b.memory_kib("VmHWM"))
    return sample | {"peak": peak / KIB, "cut": pair.slow_readers_cut()}
