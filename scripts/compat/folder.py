"""A network folder that the release wrote, run and administered by the current binary."""

import json
import random
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

from chaos.checks import ViolationError, eventually, require
from chaos.node import Node, Ports

from . import status
from .builds import Binaries
from .commands import Client, run

NODES = 4
"""Three from `init`, of which the release revokes the last, and one from `cert add-node`."""
NO_SUBSCRIBER = 3
"""The exit code of `amesh request`."""


def free_base_port() -> int:
    """The first of ten ports for each node, below those that the kernel gives to connections."""
    for base in random.sample(range(21_000, 32_000, 100), 50):
        try:
            for port in range(base, base + 10 * NODES):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return base
    raise ViolationError("no free ports")


class Network:
    def __init__(self, released: Path, folder: Path) -> None:
        self.folder = folder
        self._base = free_base_port()
        run(released, "init", folder, "--nodes=3", f"--base-port={self._base}")
        run(released, "cert", "revoke", folder, self.certificate(2))
        run(released, "key", folder / "key")
        for number in (0, 1):
            self.use_revocation_list(number)

    def node_folder(self, number: int) -> Path:
        return self.folder / f"node{number}"

    def certificate(self, number: int) -> Path:
        return self.node_folder(number) / "node.crt"

    def use_revocation_list(self, number: int) -> None:
        path = self.node_folder(number) / "config.toml"
        config = path.read_text()
        for section in ("[p2p]\n", "[sdk]\n"):
            config = config.replace(section, f'{section}crl = "../ca/revoked.crl"\n')
        path.write_text(config)

    async def start(self, stack: ExitStack, binary: Path, number: int) -> Node:
        first = self._base + 10 * number
        node = Node(binary, self.node_folder(number), Ports(first, first + 1, first + 2))
        stack.callback(node.kill)
        await node.wait_until_ready()
        return node


async def expect_links(node: Node, *others: Node) -> None:
    """Waits until `node` is linked to `others` and to nobody else."""
    expected = {other.status()["node_id"] for other in others}
    await eventually(
        lambda: {p["node_id"] for p in node.status()["peers"] if p["state"] == "up"} == expected,
        lambda: f"{node.name} is not linked to exactly {[other.name for other in others]}",
    )


async def expect_refusal(node: Node) -> None:
    """Waits until `node` refuses one more connection for a revoked certificate."""

    def refusals() -> int:
        return sum(count for why, count in node.status()["closes"].items() if "revoked" in why)

    before = refusals()
    await eventually(lambda: refusals() > before, lambda: f"{node.name} refuses no revoked node")


async def start_all(stack: ExitStack, network: Network, binary: Path) -> list[Node]:
    nodes = [await network.start(stack, binary, number) for number in range(3)]
    await expect_refusal(nodes[0])
    await expect_links(nodes[0], nodes[1])
    return nodes


async def busy_status(
    network: Network, binary: Path, nodes: list[Node], released: status.Shape | None = None
) -> status.Shape:
    """The status of the first node, with traffic that gives every released key a value."""

    def unfilled() -> list[str]:
        return status.unfilled(status.shape(nodes[0].status()), released)

    near, far, key = nodes[0].folder, nodes[1].folder, network.folder / "key"
    with ExitStack() as stack:
        Client(stack, binary, far, "reply", "echo")
        reply = run(binary, "request", "echo", "ping", f"--node={near}", "--wait", "--timeout=50s")
        require(reply == "ping\n", f"the reply was {reply!r}")
        run(binary, "request", "nobody", "ping", f"--node={near}", code=NO_SUBSCRIBER)
        subscriber = Client(stack, binary, far, "sub", "private", f"--key={key}.pem")
        publisher = Client(stack, binary, near, "pub", "private", f"--public-key={key}.public.pem")
        publisher.write_line("secret")
        await eventually(lambda: subscriber.lines() == ["secret"], lambda: "no private message")
        await eventually(
            lambda: not unfilled(), lambda: f"the status has no value for {unfilled()}"
        )
        return status.shape(nodes[0].status())


async def administer(stack: ExitStack, network: Network, current: Path, nodes: list[Node]) -> None:
    def cert(command: str, *arguments: object) -> str:
        return run(current, "cert", command, network.folder, *arguments)

    def expect_listed(**states: str) -> None:
        rows = [line.split() for line in cert("list").splitlines()]
        listed = {row[1]: row[4] for row in rows if row[:1] == ["node"]}
        require(listed == states, f"`cert list` shows {listed}, not {states}")

    first, second, _ = nodes
    for node in (first, second):
        report = run(current, "check", "-c", node.folder / "config.toml")
        require(node.status()["node_id"] in report, f"`check` names another node: {report}")
    expect_listed(node0="valid", node1="valid", node2="revoked")

    cert("add-node")
    network.use_revocation_list(3)
    added = await network.start(stack, current, 3)
    await expect_links(added, first, second)

    before = first.status()
    cert("renew", network.certificate(0), "--days=4000")
    first.process.send_signal(signal.SIGHUP)
    await eventually(
        lambda: first.status()["certificate_expiry"]["p2p"] > before["certificate_expiry"]["p2p"],
        lambda: "the renewed certificate is not in use",
    )
    require(first.status()["node_id"] == before["node_id"], "renewing changed the node's ID")

    cert("revoke", network.certificate(1))
    expect_listed(node0="valid", node1="revoked", node2="revoked", node3="valid")
    first.process.send_signal(signal.SIGHUP)
    await expect_links(first, added)
    # The rewritten list must still hold the release's entry, and only that node dials now.
    second.kill()
    first.kill()
    first.restart()
    await first.wait_until_ready()
    await expect_refusal(first)
    await expect_links(first, added)


async def check(binaries: Binaries, scratch: Path) -> None:
    network = Network(binaries.released, scratch / "mesh")
    with ExitStack() as stack:
        nodes = await start_all(stack, network, binaries.released)
        released = await busy_status(network, binaries.released, nodes)
        shown = json.loads(run(binaries.current, "status", "--json", nodes[0].folder))
        require(shown["node_id"] == nodes[0].status()["node_id"], "`status` shows another node")

    with ExitStack() as stack:
        nodes = await start_all(stack, network, binaries.current)
        print("The current binary runs the released folder, and obeys its revocation list")
        current = await busy_status(network, binaries.current, nodes, released)
        changes = list(status.differences(released, current))
        require(not changes, f"the status JSON has changed: {'; '.join(changes)}")
        print(
            f"All {len({path for path, _ in released})} paths of the status JSON keep their types"
        )
        await administer(stack, network, binaries.current, nodes)
        print("check and cert add-node, renew, revoke and list work on it")
