"""Three servers in a line: publisher -> A -> middle -> B -> subscriber."""

import json

from contestants import Conditions, Mesh, Pair, make_certs, nats_tls, through_proxy
from lab import Lab, Process, address


def amesh(lab: Lab, conditions: Conditions) -> Pair:
    """A and B only dial out, to a relay. A proxy goes between the relay and B."""
    mesh = Mesh(lab, 3)
    relay = mesh.start(2, {"p2p.peers": [], "p2p.relay": True})
    lab.wait_for("the relay", lambda: "Ready" in relay.log())
    peers = address(mesh.p2p_port(2)), through_proxy(lab, mesh.p2p_port(2), conditions)
    a, b = (mesh.start(n, {**conditions.amesh, "p2p.peers": [peers[n]]}) for n in (0, 1))
    lab.wait_for("the links", lambda: mesh.links(0) == 2 and mesh.links(1) == 2)
    return mesh.pair("sdk", a, b, 1)


def nats(lab: Lab, conditions: Conditions) -> Pair:
    """A and B are leaf nodes of a hub, since a cluster's routes forward only one hop."""
    certs = make_certs(lab)
    tls = nats_tls(certs)
    hub, *clients = lab.ports(4)
    accounts = ("high", "bulk") if "accounts" in conditions.nats else ()

    def start(name: str, port: int, leafnodes: dict[str, object]) -> Process:
        config = {
            "server_name": name,
            "listen": address(port),
            "tls": tls | {"handshake_first": True},
            "leafnodes": leafnodes,
            **conditions.nats,
        }
        path = lab.folder / f"nats-{name}.conf"
        path.write_text(json.dumps(config, indent=1))
        server = lab.start(f"NATS {name}", lab.setup.nats, "-c", path)
        lab.wait_for(server.name, lambda: "Server is ready" in server.log())
        return server

    def leaf(name: str, port: int, hub_address: str) -> Process:
        remote = {"url": f"tls://{hub_address}", "tls": tls, "compression": "off"}
        # Each account has its own connection to the hub.
        own = [remote | {"url": f"tls://{it}:{it}@{hub_address}", "account": it} for it in accounts]
        return start(name, port, {"remotes": own or [remote]})

    middle = start("hub", clients[2], {"listen": address(hub), "tls": tls, "compression": "off"})
    a = leaf("A", clients[0], address(hub))
    b = leaf("B", clients[1], through_proxy(lab, hub, conditions))
    links = 2 * max(len(accounts), 1)
    lab.wait_for("the leaves", lambda: middle.log().count("Leafnode connection created") >= links)
    return Pair(lab, a, b, "nats", (address(clients[0]), address(clients[1])), (certs, certs))
