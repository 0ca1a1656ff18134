"""What the healthy clients see while another party is slow, dead or greedy."""

import time
from dataclasses import replace

from contestants import Conditions, Mesh, Pair
from lab import BenchError, Lab, Process
from measurements import KIB, SETTLE_SECONDS, Load, Sample

PROBE = Load("requests", 128, in_flight=256, rate=50)
"""The unrelated requests."""
FLOOD_SIZE = 64 * KIB
GIVE_UP_MS = 15_000
"""How long the generator waits for a message that never comes."""


def _crowd(pair: Pair, topic: str, job: str, clients: int, *options: object) -> Process:
    return pair.lab.start_driver(job, *pair.clients(topic), job, "--clients", clients, *options)


def _subscribe(pair: Pair, topic: str, clients: int = 1) -> Process:
    """Starts readers on B, and leaves time for A to learn of them."""
    readers = _crowd(pair, topic, "read", clients)
    time.sleep(SETTLE_SECONDS)
    return readers


def _outcome(generator: Process, seconds: float) -> Sample:
    """A generator's figures. Here a loss is a result, and does not void them."""
    report = generator.read(seconds)["report"]
    lost = report["sent"] - report["received"]
    return {
        "lost": lost,
        "slowest": GIVE_UP_MS if lost else report["latency_micros"]["max"] / 1e3,
        "pause": report["longest_pause_micros"] / 1e3,
        "rate": report["messages_per_second"],
    }


def _run(generator: Process, seconds: float) -> Sample:
    generator.cue()
    return _outcome(generator, seconds)


def _peak(*servers: Process) -> float:
    return max(server.memory_kib("VmHWM") for server in servers) / KIB


def _require_arrivals(readers: Process) -> None:
    if not readers.tally()["received"]:
        raise BenchError("the flood reached nobody")


def full_link(pair: Pair) -> Sample:
    """A publisher on A floods the slow link, in the same priority class as the requests."""
    seconds = 2 * pair.lab.setup.seconds
    ways = {"out": pair, "back": pair.reversed()}
    probes = [PROBE.prepare(way, topic, seconds, warm_up=0) for topic, way in ways.items()]
    readers = _subscribe(pair, "flood")
    _crowd(pair, "flood", "flood", 1, "--size", FLOOD_SIZE)
    time.sleep(SETTLE_SECONDS)
    _require_arrivals(readers)
    for probe in probes:
        probe.cue()
    out, back = (_outcome(probe, seconds) for probe in probes)
    return {"slowest": max(out["slowest"], back["slowest"]), "lost": out["lost"] + back["lost"]}


def slow_subscriber(publishers: int, bytes_per_second: int, pair: Pair) -> Sample:
    seconds = 2 * pair.lab.setup.seconds
    probe = PROBE.prepare(pair, "probe", seconds, warm_up=0)
    reader = _subscribe(pair.throttled(bytes_per_second), "flood")
    _crowd(pair, "flood", "flood", publishers, "--size", FLOOD_SIZE)
    time.sleep(SETTLE_SECONDS)
    sample = _run(probe, seconds)
    _require_arrivals(reader)
    assert pair.slow_readers_cut
    return sample | {"cut": pair.slow_readers_cut()}


def slow_server(bytes_per_second: int, pair: Pair) -> Sample:
    """The rate from A to B, before and after a slow server subscribes to the same topic."""
    assert pair.add_server
    seconds = 2 * pair.lab.setup.seconds
    load = Load("multicast", FLOOD_SIZE, in_flight=32)
    line = ("--bytes-per-second", bytes_per_second, "--slow-after", 64 * KIB)
    slow = pair.add_server(Conditions(link=line))
    before = _run(load.prepare(pair, "before", seconds, warm_up=seconds / 4), seconds)
    generator = load.prepare(pair, "after", seconds, warm_up=0)
    _subscribe(slow, "after")
    after = _run(generator, seconds)
    return after | {"share": after["rate"] / before["rate"]}


def frozen_server(pair: Pair) -> Sample:
    """Lasts past the heartbeat's bound, and until the frozen server's resend cache is full."""
    assert pair.add_server
    seconds = 12
    frozen = pair.add_server(Conditions())
    load = Load("multicast", 10_000, in_flight=4096, rate=1_000)
    generator = load.prepare(pair, "bench", seconds, warm_up=0)
    _subscribe(frozen, "bench")
    frozen.b.freeze()
    return _run(generator, seconds) | {"peak": _peak(pair.a)}


def slow_readers(count: int, bytes_per_second: int, size: int, pair: Pair) -> Sample:
    """One multicast to many subscribers, which share a line evenly."""
    readers = _subscribe(pair.throttled(count * bytes_per_second), "bench", count)
    _crowd(pair, "bench", "flood", 1, "--size", size, "--count", 1)

    def all_are_done() -> bool:
        tally = readers.tally()
        return tally["received"] + tally["cut"] >= count

    pair.lab.wait_for("the readers", all_are_done, period=0.2)
    return {"cut": count - readers.tally()["received"], "peak": _peak(pair.b)}


def lost_peers(count: int, total: int, lab: Lab) -> Sample:
    """Node 0 keeps the same multicasts for `count` subscribed peers that were killed."""
    mesh = Mesh(lab, count + 1)
    a = mesh.start(0, {"p2p.peers": []})
    lab.wait_for("node 0", lambda: mesh.links(0) == 0)
    pairs = [mesh.add_node("sdk", a, node, Conditions()) for node in range(1, count + 1)]
    for pair in pairs:
        _crowd(pair, "bench", "read", 1)
    time.sleep(SETTLE_SECONDS)
    for pair in pairs:
        lab.stop(pair.b)
    lab.wait_for("the links to break", lambda: mesh.links(0) == 0)
    size = 10_000
    flood = _crowd(pairs[0], "bench", "flood", 1, "--size", size, "--count", total // size)
    lab.wait_for("the multicasts", lambda: flood.tally()["sent"] == total // size, period=0.1)
    time.sleep(SETTLE_SECONDS)
    channels = [peer["channels"] for peer in mesh.status(0)["peers"]]
    if (
        min(sum(it["queued_bytes"] + it["resend_bytes"] for it in of) for of in channels)
        < total / 2
    ):
        raise BenchError("the multicasts were not kept for every peer")
    return {"peak": _peak(a)}


def short_lived_publishers(count: int, size: int, pair: Pair) -> Sample:
    _subscribe(pair, "bench")
    flood = _crowd(pair, "bench", "flood", count, "--size", size, "--count", 1, "--leave")

    def all_are_done() -> bool:
        tally = flood.tally()
        return tally["sent"] + tally["cut"] >= count

    pair.lab.wait_for("the publishers", all_are_done, period=0.2)
    time.sleep(SETTLE_SECONDS)
    return {"peak": _peak(pair.a)}


def unfinished_messages(count: int, size: int, pair: Pair) -> Sample:
    seconds = 8
    probe = PROBE.prepare(pair, "probe", seconds, warm_up=0)
    flood = _crowd(pair, "bench", "flood", count, "--size", size, "--count", 1, "--unfinished")
    sample = _run(probe, seconds)
    if not flood.tally()["sent"]:
        raise BenchError("no client was read")
    return sample | {"peak": _peak(pair.a)}


def topic_churn(clients: int, topics: int, pair: Pair) -> Sample:
    """Clients of B subscribe and leave, while requests cross from A to B."""
    seconds = 15
    probe = replace(PROBE, rate=200).prepare(pair, "probe", seconds, warm_up=0)
    probe.cue()
    start = time.monotonic()
    holder = _crowd(pair, "churn", "hold", clients, "--topics", topics)
    time.sleep(2 * SETTLE_SECONDS)
    pair.lab.stop(holder)
    if time.monotonic() - start > seconds - 4 * SETTLE_SECONDS:
        raise BenchError("subscribing outlasted the requests")
    sample = _outcome(probe, seconds)
    rss = max(server.memory_kib() for server in (pair.a, pair.b)) / KIB
    return sample | {"rss": rss, "peak": _peak(pair.a, pair.b)}
