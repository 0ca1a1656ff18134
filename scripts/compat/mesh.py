"""A released and a current node, with clients of both versions, on a link that keeps being cut."""

import asyncio
import random
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from chaos.checks import eventually, require
from chaos.node import Node, free_ports, write_config
from chaos.proxy import Proxy

from . import relay
from .builds import Binaries
from .commands import Client, run, run_in_thread

RESUMES = 50
"""How often the link must be cut and resumed under traffic."""
MIN_MESSAGES = 50
MAX_IN_FLIGHT = 10
KEY_REFUSED = 6
"""The exit code of `amesh sub --require-verified`."""


def message(number: int) -> str:
    return f"{number} " + "x" * (number * 37 % 1000)


@dataclass
class Stream:
    """Numbered lines that go into one client and must come out of another, or back as replies."""

    name: str
    sender: Client
    receiver: Client
    sent: int = 0

    def step(self) -> None:
        if self.sent - self.received() < MAX_IN_FLIGHT:
            self.sender.write_line(message(self.sent))
            self.sent += 1

    def received(self) -> int:
        self.sender.require_running()
        lines = self.receiver.lines()
        for number, line in enumerate(lines):
            complaint = f"{self.name}: {line[:12]!r} came when message {number} was due"
            require(line == message(number), complaint)
        return len(lines)


@dataclass(frozen=True)
class Side:
    """A version of the client, on one node."""

    binary: Path
    node: Node


async def open_streams(
    stack: ExitStack, name: str, source: Side, sink: Side, key: Path
) -> list[Stream]:
    send = partial(Client, stack, source.binary, source.node.folder)
    listen = partial(Client, stack, sink.binary, sink.node.folder)
    multicast, request, private = (f"{name}-{kind}" for kind in ("multicast", "request", "private"))

    subscriber = listen("sub", multicast)
    listen("reply", request)
    key_holder = listen("sub", private, f"--key={key}.pem")
    await eventually(
        lambda: source.node.has_route(multicast) and source.node.has_route(request),
        lambda: f"{name}: the subscriptions have not crossed the link",
    )
    requester = send("request", request)
    return [
        Stream(multicast, send("pub", multicast), subscriber),
        Stream(request, requester, requester),
        Stream(private, send("pub", private, f"--public-key={key}.public.pem"), key_holder),
    ]


async def send_through_cuts(streams: list[Stream], dialler: Node, proxy: Proxy) -> str:
    async def flush() -> None:
        for stream in streams:
            stream.step()
        await eventually(
            lambda: all(stream.received() == stream.sent for stream in streams),
            lambda: f"messages are missing: {[s.name for s in streams if s.received() != s.sent]}",
        )

    await flush()
    before = dialler.reconnects()
    proxy.is_resetting = True
    while dialler.reconnects() < before + RESUMES or min(s.sent for s in streams) < MIN_MESSAGES:
        for stream in streams:
            stream.step()
        await asyncio.sleep(0.02)
    proxy.is_resetting = False
    await flush()
    # A late duplicate would come before this last message.
    await flush()
    return (
        f"{sum(stream.sent for stream in streams)} messages in {len(streams)} streams came once "
        f"and in order through {proxy.resets} cuts"
    )


async def check_pair(binaries: Binaries, dials: Path, listens: Path, folder: Path) -> None:
    run(binaries.released, "init", folder, "--nodes=2", "--sdk-key-type=p256")
    key, wrong_key = folder / "key", folder / "wrong-key"
    for each in (key, wrong_key):
        run(binaries.released, "key", each)

    ports = free_ports(2)
    proxy = Proxy(ports[1].p2p, random.Random(1))
    with ExitStack() as stack:
        server = await proxy.listen()
        stack.callback(server.close)
        write_config(folder / "node0", ports[0], [server.sockets[0].getsockname()[1]])
        write_config(folder / "node1", ports[1], [])
        nodes = []
        for number, binary in enumerate([dials, listens]):
            nodes.append(Node(binary, folder / f"node{number}", ports[number]))
            stack.callback(nodes[-1].kill)
            await nodes[-1].wait_until_ready()

        # Each version's client sends and receives on each version's node.
        versions = [binaries.released, binaries.current]
        routes = {
            f"{binaries.name(sends)}-on-{near.name}": (Side(sends, near), Side(receives, far))
            for near, far in (nodes, nodes[::-1])
            for sends, receives in (versions, versions[::-1])
        }
        streams = []
        for name, (source, sink) in routes.items():
            streams += await open_streams(stack, name, source, sink, key)
        outcome = await send_through_cuts(streams, nodes[0], proxy)
        for node in nodes:
            require(node.undelivered() == 0, f"{node.name} gave up messages")

        for name, (_, sink) in routes.items():
            sub = ["sub", f"{name}-private", f"--node={sink.node.folder}", "--timeout=50s"]
            proof = [f"--key={wrong_key}.pem", "--require-verified"]
            await run_in_thread(sink.binary, *sub, *proof, code=KEY_REFUSED)
    print(f"The {binaries.name(dials)} node dials: {outcome}, and a wrong key was refused")


async def check(binaries: Binaries, scratch: Path) -> None:
    await check_pair(binaries, binaries.released, binaries.current, scratch / "released-dials")
    await check_pair(binaries, binaries.current, binaries.released, scratch / "current-dials")
    await relay.check(binaries, scratch / "released-in-the-middle")
