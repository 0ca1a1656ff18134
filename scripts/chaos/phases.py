"""The faults. Each checks its own promises, and returns what it measured."""

import asyncio
import contextlib
import signal
import socket
import time

from .checks import eventually, require
from .node import SILENCE_LIMIT, Node
from .rig import Rig
from .traffic import Client

SPARE_DESCRIPTORS = 8
CALLERS_PER_PORT = 40
STARVED_SECONDS = 3.0
# A node that spins takes all the CPU that it can get.
MAX_STARVED_CPU = 0.05


async def notices_silence(node: Node) -> None:
    await eventually(
        lambda: node.link_states() == {"waiting"}, lambda: f"{node.name} has noticed nothing"
    )


async def resets(rig: Rig, count: int) -> str:
    dialler, proxy = rig.nodes[0], rig.proxy
    links, cuts = dialler.reconnects(), proxy.resets
    async with rig.lossless_traffic():
        proxy.is_resetting = True
        while dialler.reconnects() < links + count:
            await asyncio.sleep(0.25)
        proxy.is_resetting = False
    return f"{proxy.resets - cuts} resets, {dialler.reconnects() - links} links resumed"


async def partitions(rig: Rig, count: int) -> str:
    slowest = 0.0
    async with rig.lossless_traffic():
        for _ in range(count):
            await asyncio.sleep(0.3)
            began = time.monotonic()
            rig.proxy.partition()
            for node in rig.nodes:
                await notices_silence(node)
            slowest = max(slowest, time.monotonic() - began)
            rig.proxy.heal()
            await rig.wait_for_routes()
    return f"{count} healed, each noticed by both nodes within {slowest:.2f} s"


async def pauses(rig: Rig, rounds: int) -> str:
    """Stops each node for less than the heartbeat allows, and then until its peer gives up."""
    async with rig.lossless_traffic():
        for victim, other in [rig.nodes, rig.nodes[::-1]] * rounds:
            victim.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(SILENCE_LIMIT / 3)
            victim.process.send_signal(signal.SIGCONT)
            await asyncio.sleep(0.3)
            victim.process.send_signal(signal.SIGSTOP)
            await notices_silence(other)
            victim.process.send_signal(signal.SIGCONT)
            await rig.wait_for_routes()
    return f"{2 * rounds} short, and {2 * rounds} that broke the link"


async def long_partition(rig: Rig) -> str:
    """Outlasts `peer_wait`. It starts on an idle link, so the counts must be exact."""
    before = [node.undelivered() for node in rig.nodes]
    rig.proxy.partition()
    async with rig.traffic():
        await asyncio.sleep(1)
    missing = [await rig.write_off(client) for client in rig.clients]
    counted = [node.undelivered() - old for node, old in zip(rig.nodes, before, strict=True)]
    require(counted == missing and all(missing), f"{missing} are missing, {counted} counted")
    rig.proxy.heal()
    await rig.wait_for_routes()
    await rig.prove_working()
    return f"{sum(missing)} multicasts given up, {sum(counted)} counted"


async def starvation(rig: Rig) -> str:
    """More callers than the listening node has descriptors for, on each of its ports."""
    client = rig.clients[1]
    node, flow = client.node, client.incoming
    refusals = node.closes("over_limit")
    limit = await node.resting_descriptors() + SPARE_DESCRIPTORS
    usual_limit = node.limit_descriptors(limit)
    with contextlib.ExitStack() as callers:
        for port in [*vars(node.ports).values()] * CALLERS_PER_PORT:
            callers.enter_context(socket.create_connection(("127.0.0.1", port)))
        await eventually(lambda: node.descriptors() >= limit, lambda: "descriptors are left")
        cpu = node.cpu_seconds()
        await asyncio.sleep(STARVED_SECONDS)
        share = (node.cpu_seconds() - cpu) / STARVED_SECONDS
        require(share <= MAX_STARVED_CPU, f"{node.name} spins, on {share:.0%} of a core")
        goal = flow.delivered + 100
        async with rig.traffic():
            await eventually(lambda: flow.delivered >= goal, lambda: "open links carry nothing")
    await eventually(lambda: node.descriptors() < limit, lambda: "no descriptor came back")
    refusals = node.closes("over_limit") - refusals
    require(refusals > 0, f"{node.name} counted no failure to accept")
    await rig.prove_working()
    client.hang_up()
    await eventually(lambda: not rig.nodes[0].has_route(flow.topic), lambda: "a topic lingers")
    await rig.join(client)
    node.limit_descriptors(usual_limit)
    await rig.prove_working()
    return f"limit {limit}, {refusals} failed accepts, {share:.1%} of a core meanwhile"


async def kill(rig: Rig, victim: Client, *, is_busy: bool) -> str:
    """What a killed node held dies with it. What its peer accepts afterwards must be counted."""
    (survivor,) = (client for client in rig.clients if client is not victim)
    flow, before = survivor.outgoing, survivor.node.undelivered()
    async with rig.traffic():
        if is_busy:
            await asyncio.sleep(0.5)
        victim.node.kill()
        victim.hang_up()
        sent_in_its_life = flow.sent
        await asyncio.sleep(0.5)
    await eventually(lambda: flow.accepted == flow.sent, lambda: f"receipts are missing: {flow}")
    victim.node.restart()
    await rig.join(victim)
    missing = await rig.write_off(survivor)
    counted = survivor.node.undelivered() - before
    since = flow.sent - sent_in_its_life
    is_right = counted >= since if is_busy else counted == missing == since
    require(is_right and since > 0, f"{since} sent to a dead node, {counted} counted")

    # Its own client saw the connection close, which is all the answer that it can get.
    theirs = victim.outgoing
    unsent = theirs.in_flight()
    theirs.written_off += unsent
    theirs.accepted = theirs.sent
    theirs.open_requests.clear()
    await rig.prove_working()
    return f"to it {missing} lost ({since} sent later), {counted} counted; from it {unsent} lost"
