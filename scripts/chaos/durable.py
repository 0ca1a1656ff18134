"""Random kills of the nodes, publishers and subscribers of a durable topic."""

import asyncio
import random
import signal
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from .checks import PATIENCE, eventually, report, require
from .commands import TOPIC, Command, Publisher, Subscriber
from .ledger import Ledger
from .node import Node, free_ports, write_config

NODES = 3
STORING_NODES = 2
STORE_CONFIG = f'\n[topics]\ndurable = ["{TOPIC}"]\n'
# Below the ports that Linux gives to callers, so that none takes the port of a node that is down.
PORTS = range(22000, 23000)
# Outages can be longer than the gaps, so that several processes are down at once.
MAX_GAP_SECONDS = 0.7
MAX_DOWNTIME_SECONDS = 0.8
# What a subscriber says when a store has lost messages.
ALARMS = ["missed", "restored or wiped"]


class Storm:
    def __init__(self, binary: Path, nodes: list[Node], tasks: asyncio.TaskGroup) -> None:
        self.binary = binary
        self.nodes = nodes
        self.stores = nodes[:STORING_NODES]
        self.tasks = tasks
        self.ledger = ledger = Ledger()
        self.with_ids = [Publisher(binary, it, f"ids-on-{it.name}", ledger) for it in self.stores]
        self.long = [Publisher(binary, it, f"long-on-{it.name}", ledger) for it in self.stores]
        self.subscribers: list[Subscriber] = []
        self.kills: Counter[Node | Command] = Counter()
        self._listening: list[asyncio.Task[None]] = []

    async def subscribe(self, node: Node, start: str) -> Subscriber:
        subscriber = Subscriber(self.binary, node, start, self.ledger)
        self.subscribers.append(subscriber)
        self._listening.append(self.tasks.create_task(subscriber.listen()))
        await eventually(
            lambda: subscriber.has_said("subscribed to"),
            lambda: f"{subscriber.name} has not subscribed",
        )
        return subscriber

    async def start(self) -> str:
        for node in self.nodes:
            await node.wait_until_ready()
        await eventually(
            lambda: all(node.link_states() == {"up"} for node in self.nodes),
            lambda: "the nodes have not linked",
        )
        for number, start in [(0, "oldest"), (1, "now"), (2, "oldest"), (2, "now")]:
            await self.subscribe(self.nodes[number], start)
        return ", ".join(subscriber.name for subscriber in self.subscribers)

    async def kill_at_random(self, count: int, rng: random.Random) -> str:
        stop = asyncio.Event()
        async with asyncio.TaskGroup() as publishing:
            for publisher in self.with_ids:
                publishing.create_task(publisher.publish_in_runs(stop))
            for publisher in self.long:
                publishing.create_task(publisher.publish_in_one_go(stop))
            # A `pub` rides out a kill only once it has connected.
            firsts = self.subscribers[0].arrivals.firsts
            await eventually(
                lambda: all(firsts[publisher.name] for publisher in self.long),
                lambda: f"only {dict(firsts)} have arrived before the first kill",
            )
            victims = self._victims(rng)
            for _ in range(count):
                await asyncio.sleep(rng.uniform(0, MAX_GAP_SECONDS))
                victim, downtime = next(victims), rng.uniform(0, MAX_DOWNTIME_SECONDS)
                if isinstance(victim, Node):
                    await kill_node(victim, downtime, publishing)
                else:
                    await victim.kill(downtime)
                self.kills[victim] += 1
            stop.set()
        kinds = Counter(type(victim).__name__.lower() for victim in self.kills.elements())
        shares = ", ".join(f"{number} of {kind}s" for kind, number in sorted(kinds.items()))
        return f"{shares}; {self.ledger.receipts.total()} messages have a receipt"

    async def catch_up(self) -> str:
        for node in self.nodes:
            await node.wait_until_ready()
        for subscriber in self.subscribers:
            await has_everything(subscriber)
        # A second copy of a last message could still be on its way.
        await eventually(
            lambda: not any(map(backlog, self.stores)), lambda: "a subscription has a backlog"
        )
        return "every subscription has them all, under one ID each and in order"

    async def read_afresh(self) -> str:
        """The others cannot tell if a store has lost what it had already sent them."""
        subscriber = await self.subscribe(self.nodes[1], "oldest")
        await has_everything(subscriber)
        return f"{subscriber.name} has read them all from the start"

    async def shut_down(self) -> str:
        for task in self._listening:
            task.cancel()
        await asyncio.wait(self._listening)
        for subscriber in self.subscribers:
            for alarm in ALARMS:
                require(not subscriber.has_said(alarm), f"{subscriber.name} said {alarm!r}")
        for node in self.nodes:
            node.process.terminate()
            code = await asyncio.to_thread(node.process.wait, PATIENCE)
            require(code == 0, f"{node.name} exited with {code}")
            # /status forgets a panic when the node is killed.
            require("panicked" not in (node.folder / "log").read_text(), f"{node.name} panicked")
        return "all nodes exited with 0"

    async def check_store(self, node: Node) -> str:
        command = [str(self.binary), "store", "check", f"--node={node.folder}"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        require(done.returncode == 0, f"the store of {node.name}: {done.stderr.strip()}")
        publishers = [each for each in self.with_ids + self.long if each.node is node]
        receipts = sum(self.ledger.receipts[each.name] for each in publishers)
        stored = int(done.stdout.split()[0])
        require(stored == receipts, f"{node.name} stores {stored} messages for {receipts} receipts")
        return f"undamaged, with {stored} messages for {receipts} receipts"

    def _victims(self, rng: random.Random) -> Iterator[Node | Command]:
        """Deals from a shuffled pack, so that even a short run spares nobody."""
        pack: list[Node | Command] = [*self.nodes, *self.stores, *self.subscribers]
        pack += self.with_ids * 2
        while True:
            yield from rng.sample(pack, len(pack))


async def kill_node(node: Node, downtime: float, tasks: asyncio.TaskGroup) -> None:
    """It waits only for the process to exist, so some kills fall inside the node's recovery."""

    async def revive() -> None:
        await asyncio.sleep(downtime)
        node.restart()

    await eventually(
        lambda: node.process.returncode != -signal.SIGKILL, lambda: f"{node.name} is still down"
    )
    node.kill()
    code = node.process.returncode
    require(code == -signal.SIGKILL, f"{node.name} exited with {code}")
    tasks.create_task(revive())


async def has_everything(subscriber: Subscriber) -> None:
    missing = subscriber.arrivals.missing
    await eventually(lambda: not missing(), lambda: f"{subscriber.name} lacks {missing()}")


def backlog(node: Node) -> int:
    return sum(each["backlog"] for each in node.status()["store"]["subscriptions"])


async def torment(storm: Storm, kills: int, rng: random.Random) -> None:
    await report("subscriptions", storm.start())
    await report(f"{kills} x kill -9", storm.kill_at_random(kills, rng))
    await report("catching up", storm.catch_up())
    await report("a new subscription", storm.read_afresh())
    await report("SIGTERM", storm.shut_down())
    for node in storm.stores:
        await report(f"store of {node.name}", storm.check_store(node))
    for publisher in storm.long:
        print(
            f"{publisher.name:<22}{storm.ledger.receipts[publisher.name]} messages from one `pub` "
            f"with no ID, through {storm.kills[publisher.node]} kills of its node"
        )
    for subscriber in storm.subscribers:
        print(
            f"{subscriber.name:<22}{subscriber.arrivals.firsts.total()} messages, "
            f"{subscriber.arrivals.repeats} repeats and {subscriber.torn_lines} torn lines, "
            f"through {storm.kills[subscriber]} kills"
        )


async def run(binary: Path, folder: Path, kills: int, seed: int) -> None:
    command = [str(binary), "init", str(folder), f"--nodes={NODES}"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    # In random order, so that two runs at once are unlikely to choose the same.
    ports = free_ports(NODES, random.sample(PORTS, len(PORTS)))
    with ExitStack() as stack:
        nodes = []
        for number, own in enumerate(ports):
            peers = [other.p2p for other in ports if other is not own]
            extra = STORE_CONFIG if number < STORING_NODES else ""
            write_config(folder / f"node{number}", own, peers, extra)
            nodes.append(Node(binary, folder / f"node{number}", own))
            stack.callback(nodes[-1].kill)
        async with asyncio.TaskGroup() as tasks:
            await torment(Storm(binary, nodes, tasks), kills, random.Random(seed))
