"""The stock SDKs on node folders in the three shapes that FISCO BCOS 2.x deploys."""

import re

from .harness import AMESH, SOURCES, Suite, expect_equal, free_ports, succeed
from .nodes import Node, start
from .peers import BOUNCY_CASTLE, Commands, Peer, go_sdk, java_sdk
from .traffic import exchange, numbered

NATIVE_TLS = "-Dfisco.netty.enable.openssl.provider=true"

JVM_OPTIONS: dict[str, dict[str, list[str]]] = {
    "rsa-channel": {"2.9.3": [], "2.10.1": []},
    "rsa-ca": {"2.9.3": [], "2.10.1": [NATIVE_TLS]},
    "secp256k1": {"2.9.3": [BOUNCY_CASTLE], "2.10.1": [NATIVE_TLS, BOUNCY_CASTLE]},
}
"""What each Java SDK needs for each layout on a JDK without secp256k1. Go needs nothing."""


def run(suite: Suite) -> None:
    for layout, java_options in JVM_OPTIONS.items():
        with suite.scope():
            near, far = nodes = make_folders(suite, layout)
            with suite.check(f"{layout}: the node IDs are those in node.nodeid"):
                for node in nodes:
                    expect_node_id(node)
            for node in nodes:
                start(suite, node)
            ours = Commands(suite, far)
            with suite.check(f"{layout}: go to and from amesh on the other node"):
                both_ways(go_sdk(suite, near), ours)
            for version, options in java_options.items():
                with suite.check(f"{layout}: java-{version} to and from amesh on the other node"):
                    both_ways(java_sdk(suite, version, [near], options), ours)


def both_ways(one: Peer, other: Peer) -> None:
    exchange(one, other, numbered(3))
    exchange(other, one, numbered(3))


def make_folders(suite: Suite, layout: str) -> list[Node]:
    base, folder = free_ports(), suite.folder / layout
    succeed([SOURCES / "fisco-folders.sh", layout, folder, *(str(base + i) for i in range(4))])
    return [Node(folder / f"node{i}/config.ini", base + 2 * i + 1, folder / "sdk") for i in (0, 1)]


def expect_node_id(node: Node) -> None:
    shown = re.findall(r"\b[0-9a-f]{128}\b", succeed([AMESH, "check", "-c", node.config]))
    expected = (node.config.parent / "conf/node.nodeid").read_text().strip()
    expect_equal(shown, [expected], "node IDs that `amesh check` shows")
