"""Runs real nodes through faults on loopback, and checks every numbered message.

links    Two nodes behind a faulty proxy. While both stay up, each multicast must arrive once and in
         order, and each request must succeed. When a node is given up or killed, what its peer
         holds must be counted in /status and each request must be answered. Descriptors must return
         exactly to their starting level, and memory to within 2 MiB of its level after a warm-up
         with one fault of each harmless kind.
durable  Three nodes, and the publishers and subscribers of a durable topic, are killed at random.
         Each message that had a receipt must be stored once, and must reach every subscription
         under one ID and in its publisher's order.
"""

import argparse
import asyncio
import json
import random
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path

from . import durable, phases
from .checks import PATIENCE, eventually, report, require
from .node import Node, free_ports, write_config
from .proxy import Proxy
from .rig import Rig

PARTS = ["links", "durable"]
MEMORY_TOLERANCE_MIB = 2.0


async def warm_up(rig: Rig) -> str:
    cold = [node.memory_mib() for node in rig.nodes]
    await phases.resets(rig, 20)
    await phases.partitions(rig, 1)
    await phases.pauses(rig, 1)
    return ", ".join(
        f"{node.name} {before:.1f} -> {node.memory_mib():.1f} MiB"
        for node, before in zip(rig.nodes, cold, strict=True)
    )


async def back_to_level(node: Node, descriptors: int, memory: float) -> str:
    def levels() -> str:
        return (
            f"descriptors {descriptors} -> {node.descriptors()}, "
            f"memory {memory:.1f} -> {node.memory_mib():.1f} MiB"
        )

    await eventually(
        lambda: (
            node.descriptors() == descriptors and node.memory_mib() <= memory + MEMORY_TOLERANCE_MIB
        ),
        lambda: f"{node.name} has not returned to its level: {levels()}",
    )
    return levels()


async def shut_down(rig: Rig) -> str:
    for client in rig.clients:
        client.hang_up()
        client.node.process.terminate()
        code = await asyncio.to_thread(client.node.process.wait, PATIENCE)
        require(code == 0, f"{client.node.name} exited with {code}")
    return "both nodes exited with 0"


async def torment(rig: Rig, resets: int) -> None:
    await rig.join(*rig.clients)
    await rig.prove_working()
    descriptors = [await node.resting_descriptors() for node in rig.nodes]
    await report("warm-up", warm_up(rig))
    levels = [(node, descriptors[i], node.memory_mib()) for i, node in enumerate(rig.nodes)]

    await report("resets", phases.resets(rig, resets))
    await report("silent partitions", phases.partitions(rig, 5))
    await report("SIGSTOP", phases.pauses(rig, 2))
    await report("long partition", phases.long_partition(rig))
    await report("out of descriptors", phases.starvation(rig))
    await report(f"level of {rig.nodes[1].name}", back_to_level(*levels[1]))
    for victim in reversed(rig.clients):
        if victim.node is rig.nodes[0]:
            await report(f"level of {victim.node.name}", back_to_level(*levels[0]))
        await report(f"kill -9 idle {victim.node.name}", phases.kill(rig, victim, is_busy=False))
        await report(f"kill -9 busy {victim.node.name}", phases.kill(rig, victim, is_busy=True))
    await report("SIGTERM", shut_down(rig))
    for flow in rig.flows:
        print(
            f"{flow.topic:<22}{flow.sent} multicasts: {flow.delivered} arrived once and in order, "
            f"{flow.written_off} lost as above; {flow.asked} requests, by result: "
            f"{dict(sorted(flow.results.items()))}, "
            f"and {flow.asked - flow.results.total()} open when their own node was killed"
        )


async def run_links(binary: Path, folder: Path, options: argparse.Namespace) -> None:
    subprocess.run([binary, "init", folder, "--nodes", "2"], check=True, stdout=subprocess.DEVNULL)
    ports = free_ports(2)
    proxy = Proxy(ports[1].p2p, random.Random(options.seed))
    async with AsyncExitStack() as stack:
        server = await proxy.listen()
        stack.callback(server.close)
        nodes = []
        for number, peers in enumerate([[server.sockets[0].getsockname()[1]], []]):
            write_config(folder / f"node{number}", ports[number], peers)
            nodes.append(Node(binary, folder / f"node{number}", ports[number]))
            stack.callback(nodes[-1].kill)
        async with asyncio.TaskGroup() as tasks:
            await torment(Rig(nodes[0], nodes[1], proxy, tasks), options.resets)


async def run(binary: Path, folder: Path, options: argparse.Namespace) -> None:
    for part in dict.fromkeys(options.parts or PARTS):
        print(f"== {part}", flush=True)
        async with asyncio.timeout(options.time_limit):
            if part == "links":
                await run_links(binary, folder / part, options)
            else:
                await durable.run(binary, folder / part, options.kills, options.seed)


def build() -> Path:
    command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics"]
    root = Path(__file__).parents[2]
    lines = subprocess.check_output([*command, "--bin", "amesh"], cwd=root).splitlines()
    return next(Path(path) for line in lines if (path := json.loads(line).get("executable")))


def describe(error: BaseException) -> list[str]:
    if isinstance(error, BaseExceptionGroup):
        return [fault for each in error.exceptions for fault in describe(each)]
    return [f"{type(error).__name__}: {error}"]


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="scripts/chaos.sh",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="the parts to run [default: all]")
    add("--binary", type=Path, help="a ready amesh [default: build a release]")
    add("--resets", type=int, default=1000, help="links to reset [default: 1000]")
    add("--kills", type=int, default=200, help="kills in the durable part [default: 200]")
    add("--seed", type=int, default=1, help="for where resets and kills fall [default: 1]")
    add("--time-limit", type=int, default=400, help="in seconds, for each part [default: 400]")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(PARTS)}")
    if min(options.resets, options.kills) < 1:
        parser.error("--resets and --kills must be 1 or more")
    if options.binary and not options.binary.is_file():
        parser.error(f"{options.binary} is not a file")
    binary = (options.binary or build()).resolve()

    # However the run ends, the nodes must end with it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
    folder = Path(tempfile.mkdtemp(prefix="amesh-chaos-"))
    try:
        asyncio.run(run(binary, folder, options))
    except TimeoutError:
        faults = [f"not finished within {options.time_limit} s"]
    except ExceptionGroup as group:
        faults = describe(group)
    except KeyboardInterrupt:
        faults = ["interrupted"]
    else:
        shutil.rmtree(folder)
        print("passed")
        return 0
    print(f"\nFAILED: {'; '.join(faults)}\nThe logs are in {folder}", file=sys.stderr)
    return 1


sys.exit(main())
