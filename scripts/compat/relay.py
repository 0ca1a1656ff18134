"""A released node among current ones: it is no relay, and no tunnel leads to it."""

from contextlib import ExitStack
from pathlib import Path

from chaos.checks import eventually, require
from chaos.node import Node, free_ports, write_config

from .builds import Binaries
from .commands import run


async def check(binaries: Binaries, folder: Path) -> None:
    run(binaries.released, "init", folder, "--nodes=4", "--sdk-key-type=p256")
    ports = free_ports(4)
    # The released node 0 has the relay 1 and node 2 as peers. Node 3 has only the relay.
    for number, peers in enumerate([[], [0], [0], [1]]):
        write_config(folder / f"node{number}", ports[number], [ports[it].p2p for it in peers])
    config = folder / "node1" / "config.toml"
    config.write_text(config.read_text().replace("[p2p]\n", "[p2p]\nrelay = true\n"))

    with ExitStack() as stack:
        nodes = []
        for number, binary in enumerate([binaries.released, *[binaries.current] * 3]):
            nodes.append(Node(binary, folder / f"node{number}", ports[number]))
            stack.callback(nodes[-1].kill)
            await nodes[-1].wait_until_ready()

        def causes() -> list[str]:
            return [node["cause"] for node in nodes[3].status()["mesh"]["unlinked"]]

        await eventually(
            lambda: any("older release" in cause for cause in causes()),
            lambda: f"node3 does not say why it lacks the released node: {causes()}",
        )
        links = [sum(peer["state"] == "up" for peer in node.status()["peers"]) for node in nodes]
        require(links == [2, 2, 1, 1], f"the nodes have {links} links")
        require(nodes[0].closes("protocol_violation") == 0, "the released node was sent a tunnel")
    print("A released node is neither used as a relay nor called through one")
