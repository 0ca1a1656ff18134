"""The stock SDKs on node folders in the three shapes that FISCO BCOS 2.x deploys."""

import re
from collections.abc import Callable

from .harness import AMESH, SOURCES, Suite, expect_equal, free_ports, succeed
from .nodes import Node, start
from .peers import Commands, Peer, go_sdk, java_sdk
from .traffic import exchange, numbered

Client = Callable[[Suite, Node], Peer]

BOUNCY_CASTLE = f"-Djava.security.properties={SOURCES / 'java/sdk/bouncy-castle.security'}"
CLIENTS: dict[str, Client] = {
    "go": go_sdk,
    "java-2.9.3": lambda suite, node: java_sdk(suite, "2.9.3", [node]),
    "java-2.10.1": lambda suite, node: java_sdk(suite, "2.10.1", [node]),
}


def run(suite: Suite) -> None:
    for layout in ("rsa-ca", "secp256k1", "rsa-channel"):
        with suite.scope():
            nodes = make_folders(suite, layout)
            with suite.check(f"{layout}: the node IDs are those in node.nodeid"):
                for node in nodes:
                    expect_node_id(node)
            for node in nodes:
                start(suite, node)
            ours = Commands(suite, nodes[1])
            for name, client in CLIENTS.items():
                with suite.check(f"{layout}: {name} to and from amesh on the other node"):
                    sdk = client(suite, nodes[0])
                    exchange(sdk, ours, numbered(3))
                    exchange(ours, sdk, numbered(3))


def make_folders(suite: Suite, layout: str) -> list[Node]:
    base, folder = free_ports(), suite.folder / layout
    succeed([SOURCES / "fisco-folders.sh", layout, folder, *(str(base + i) for i in range(4))])
    return [Node(folder / f"node{i}/config.ini", base + 2 * i + 1, folder / "sdk") for i in (0, 1)]


def expect_node_id(node: Node) -> None:
    shown = re.findall(r"\b[0-9a-f]{128}\b", succeed([AMESH, "check", "-c", node.config]))
    expected = (node.config.parent / "conf/node.nodeid").read_text().strip()
    expect_equal(shown, [expected], "node IDs that `amesh check` shows")
