"""Two nodes joined through the proxy, with a client on each."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from .checks import eventually, require
from .node import Node
from .proxy import Proxy
from .traffic import Client, Flow

STEP_SECONDS = 0.01


class Rig:
    def __init__(
        self, dialler: Node, listener: Node, proxy: Proxy, tasks: asyncio.TaskGroup
    ) -> None:
        self.nodes = [dialler, listener]
        self.flows = [Flow(f"to-{listener.name}"), Flow(f"to-{dialler.name}")]
        self.clients = [Client(dialler, *self.flows), Client(listener, *self.flows[::-1])]
        self.proxy = proxy
        self.tasks = tasks

    async def join(self, *clients: Client) -> None:
        """Connects clients to nodes that have just started."""
        for client in clients:
            await client.node.wait_until_ready()
            await client.connect(self.tasks)
        await self.wait_for_routes()

    async def wait_for_routes(self) -> None:
        await eventually(
            lambda: all(
                client.node.link_states() == {"up"} and client.node.has_route(client.outgoing.topic)
                for client in self.clients
            ),
            lambda: "the nodes do not know each other's topics",
        )

    @contextlib.asynccontextmanager
    async def traffic(self) -> AsyncIterator[None]:
        async def send() -> None:
            while True:
                for client in self.clients:
                    client.step()
                await asyncio.sleep(STEP_SECONDS)

        sending = self.tasks.create_task(send())
        try:
            yield
        finally:
            sending.cancel()

    @contextlib.asynccontextmanager
    async def lossless_traffic(self) -> AsyncIterator[None]:
        """Everything that is sent inside must arrive, and every request must succeed."""

        def failures() -> int:
            counted = sum(node.undelivered() for node in self.nodes)
            return counted + sum(flow.failed_requests() for flow in self.flows)

        before, delivered = failures(), [flow.delivered for flow in self.flows]
        async with self.traffic():
            yield
        await eventually(
            lambda: all(flow.is_answered() and flow.in_flight() == 0 for flow in self.flows),
            lambda: f"messages are missing: {self.flows}",
        )
        await eventually(
            lambda: not any(node.unacknowledged_bytes() for node in self.nodes),
            lambda: "a resend cache is not empty",
        )
        require(failures() == before, f"messages failed though both nodes were up: {self.flows}")
        for flow, earlier in zip(self.flows, delivered, strict=True):
            require(flow.delivered > earlier, f"{flow.topic}: nothing was sent")

    async def prove_working(self) -> None:
        async with self.lossless_traffic():
            await asyncio.sleep(0.3)

    async def write_off(self, client: Client) -> int:
        """Waits for a client's answers, and returns how many of its multicasts never arrived."""
        flow = client.outgoing
        await eventually(flow.is_answered, lambda: f"answers are missing: {flow}")
        missing = flow.in_flight()
        flow.written_off += missing
        return missing
