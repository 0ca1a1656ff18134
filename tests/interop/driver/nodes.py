"""Real `amesh run` processes."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .harness import AMESH, Argv, Process, Suite, eventually, free_ports, is_listening, succeed


@dataclass(frozen=True)
class Node:
    """What a client needs to know of a node."""

    config: Path
    sdk_port: int
    sdk_certs: Path

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.sdk_port}"

    @property
    def admin_port(self) -> int:
        """Where `amesh init` puts it."""
        return self.sdk_port + 1

    def status(self) -> dict[str, Any]:
        return dict(json.loads(succeed([AMESH, "status", "--json", "--config", self.config])))

    @property
    def nats_port(self) -> int:
        """Where `amesh init --nats` puts it."""
        return self.sdk_port + 3


def init_mesh(suite: Suite, size: int, name: str = "mesh", options: Argv = ()) -> list[Node]:
    base, mesh = free_ports(), suite.folder / name
    succeed([AMESH, "init", mesh, "--nodes", str(size), "--base-port", str(base), *options])
    folders = [mesh / f"node{i}" for i in range(size)]
    return [Node(f / "config.toml", base + 10 * i + 1, f / "sdk") for i, f in enumerate(folders)]


def start(suite: Suite, node: Node) -> Process:
    process = suite.spawn(node.config.parent.name, [AMESH, "run", "-c", node.config])

    def is_up() -> bool:
        process.expect_running()
        return is_listening(node.sdk_port)

    eventually(is_up, True, f"{process.name} listens on {node.address}")
    return process


def start_mesh(suite: Suite, size: int) -> list[Node]:
    nodes = init_mesh(suite, size)
    for node in nodes:
        start(suite, node)
    return nodes
