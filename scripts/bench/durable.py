"""Durable topics beside JetStream, each through its own client. The stores are in $TMPDIR."""

import time

import nats_client
from contestants import Conditions, Mesh, Pair, amesh, nats
from lab import Lab, Process
from measurements import KIB, Load, Sample

STORING = Conditions(amesh={"topics.durable": ["bench."]})


def _start(pair: Pair, *options: object, publish: bool = True, read: bool = True) -> Process:
    publisher = ("--from", pair.addresses[0], "--from-certs", pair.certs[0]) if publish else ()
    reader = ("--to", pair.addresses[1], "--to-certs", pair.certs[1]) if read else ()
    return pair.lab.start_driver("durable load", "durable", *publisher, *reader, *options)


def _with_latency(sample: Sample) -> Sample:
    return sample | {"each": 1e6 / sample["rate"]}


def ours(in_flight: int, lab: Lab) -> Sample:
    """Stores on A, and reads through B. The clock stops when the last message has been read."""
    pair = amesh(lab, STORING)
    generator = _start(pair, "--in-flight", in_flight, "--seconds", lab.setup.seconds)
    return _with_latency(nats_client.run_generator(generator, pair))


def jetstream(in_flight: int, settings: dict[str, object], lab: Lab) -> Sample:
    """The same, with one replica on A."""
    pair = nats(lab, Conditions(nats={"jetstream": settings}))
    return _with_latency(nats_client.throughput(Load("durable", KIB, in_flight), 1, pair))


def large_store(count: int, lab: Lab) -> Sample:
    """Fills a store, kills its node, starts it again, and reads all of it."""
    mesh = Mesh(lab, 2)
    pair = mesh.start_pair("sdk", STORING)
    filler = _start(pair, "--size", 128, "--in-flight", 4096, "--count", count, read=False)
    filler.cue()
    filler.read(600)
    filling = pair.a.memory_kib("VmHWM")
    lab.stop(filler)
    lab.stop(pair.a)

    began = time.monotonic()
    node = mesh.start(0, {})
    lab.wait_for("node A", lambda: "Ready" in node.log(), period=0.001)
    lab.wait_for("its store", lambda: mesh.status(0)["store"]["messages"] == count, period=0.001)
    start = time.monotonic() - began
    reader = _start(pair, "--count", count, publish=False)
    reader.cue()
    rate = reader.read(600)["rate"]
    peak = max(filling, node.memory_kib("VmHWM"), pair.b.memory_kib("VmHWM"))
    return {"start": start * 1e3, "peak": peak / KIB, "rate": rate}
