"""web3sdk, whose private topics have a form of proof of their own."""

from pathlib import Path

from .harness import Suite, java
from .nodes import Node, start_mesh
from .peers import BOUNCY_CASTLE, QUIET_LOG, Commands, KeyPair, Sdk, Topic
from .private import shut_out
from .traffic import exchange, numbered


def web3sdk(suite: Suite, node: Node, keys: dict[Topic, Path]) -> Sdk:
    """It has to be given the key of each private topic at its start."""
    command = java("web3sdk", "Web3SdkPeer", [QUIET_LOG, BOUNCY_CASTLE])
    pairs = [word for topic, key in keys.items() for word in (topic.name, str(key))]
    process = suite.spawn("web3sdk", [*command, "web3sdk", node.address, node.sdk_certs, *pairs])
    return Sdk(process, [node], keeps_order=False)


def run(suite: Suite) -> None:
    here, there = start_mesh(suite, 2)
    right, wrong = (KeyPair.generate(suite.folder / name) for name in ("right", "wrong"))
    sent, guarded, read, misread, own = (Topic.fresh(right) for _ in range(5))
    publisher = web3sdk(suite, here, dict.fromkeys((sent, guarded, own), right.public))
    subscriber = web3sdk(
        suite, there, {read: right.private, own: right.private, misread: wrong.private}
    )
    near, far = Commands(suite, here), Commands(suite, there)

    with suite.check("web3sdk to and from amesh on a public topic"):
        exchange(publisher, far, numbered(3))
        exchange(near, subscriber, numbered(3))
    with suite.check("web3sdk to amesh on a private topic, with the right key"):
        exchange(publisher, far, numbered(3), sent)
    with suite.check("web3sdk to amesh, with the wrong key"):
        shut_out(publisher, far, Commands(suite, there), guarded, wrong)
    with suite.check("amesh to web3sdk on a private topic, with the right key"):
        exchange(near, subscriber, numbered(3), read)
    with suite.check("amesh to web3sdk, with the wrong key"):
        shut_out(near, subscriber, far, misread, wrong)
    with suite.check("web3sdk to web3sdk on a private topic"):
        exchange(publisher, subscriber, numbered(3), own)
