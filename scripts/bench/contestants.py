"""Two linked servers of each kind: publisher -> A -> B -> subscriber, mutual TLS on every hop."""

import json
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from lab import PATIENCE, Lab, Process, address

Settings = Mapping[str, object]
"""Changes to an amesh config, as in {"node.workers": 2}."""


@dataclass(frozen=True)
class Conditions:
    """How a scenario differs from two default servers on plain loopback."""

    link: tuple[object, ...] = ()
    """Options of a proxy between A and B."""
    amesh: Settings = field(default_factory=dict)
    nats: Settings = field(default_factory=dict)
    tables: str = ""
    """TOML for the end of each amesh config."""


@dataclass(frozen=True)
class Pair:
    """Two running servers, and how the driver's clients reach them."""

    lab: Lab
    a: Process
    b: Process
    protocol: str
    addresses: tuple[str, str]
    certs: tuple[Path, Path]
    slow_readers_cut: Callable[[], int] | None = None
    """How many clients B says it has cut off for not reading."""
    add_server: "Callable[[Conditions], Pair] | None" = None
    """Links a third server to A, and gives the pair that has it in B's place."""
    driver: Path | None = None
    """The program that has its clients, if the usual one does not."""

    def reversed(self) -> "Pair":
        """The same servers, with the publisher on B."""
        (at_a, at_b), (for_a, for_b) = self.addresses, self.certs
        return Pair(self.lab, self.b, self.a, self.protocol, (at_b, at_a), (for_b, for_a))

    def throttled(self, bytes_per_second: int) -> "Pair":
        """The same servers, with the subscribers behind one slow line."""
        line = Conditions(link=("--bytes-per-second", bytes_per_second))
        port = int(self.addresses[1].rpartition(":")[2])
        return replace(self, addresses=(self.addresses[0], through_proxy(self.lab, port, line)))

    def clients(self, topic: str) -> list[object]:
        """The start of a driver's command line. A job comes next."""
        return [
            *("clients", "--protocol", self.protocol, "--topic", topic),
            *("--from", self.addresses[0], "--from-certs", self.certs[0]),
            *("--to", self.addresses[1], "--to-certs", self.certs[1]),
        ]


Contestant = Callable[[Lab, Conditions], Pair]


def through_proxy(lab: Lab, port: int, conditions: Conditions) -> str:
    """The address that A dials to reach B's `port`."""
    if not conditions.link:
        return address(port)
    proxy = address(lab.ports(1)[0])
    lab.start_driver("proxy", "proxy", "--listen", proxy, "--to", address(port), *conditions.link)
    return proxy


class Mesh:
    """The nodes that `amesh init` writes."""

    def __init__(self, lab: Lab, size: int, binary: Path | None = None) -> None:
        self._lab = lab
        self._binary = binary or lab.setup.amesh
        self._base = lab.ports(10 * size).start
        self._folder = lab.folder / f"mesh{self._base}"
        lab.run(self._binary, "init", self._folder, "--nodes", size, "--base-port", self._base)

    def p2p_port(self, node: int) -> int:
        return self._base + 10 * node

    def nats_port(self, node: int) -> int:
        return self.p2p_port(node) + 4

    def folder(self, node: int) -> Path:
        return self._folder / f"node{node}"

    def start(self, node: int, settings: Settings, tables: str = "") -> Process:
        path = self.folder(node) / "config.toml"
        config = tomllib.loads(path.read_text())
        for name, value in settings.items():
            section, key = name.split(".")
            config.setdefault(section, {})[key] = value
        if "nats" in config:
            config["nats"]["listen"] = address(self.nats_port(node))
        # JSON's strings, numbers and lists are TOML's too.
        lines = (f"{s}.{key} = {json.dumps(v)}\n" for s in config for key, v in config[s].items())
        path.write_text("".join(lines) + tables)
        return self._lab.start(f"node {node}", self._binary, "run", "-c", path)

    def start_pair(self, protocol: str, conditions: Conditions) -> Pair:
        """Starts nodes 0 and 1 as A and B. Only A dials, so that no link avoids the proxy."""
        b = self.start(1, {**conditions.amesh, "p2p.peers": []}, conditions.tables)
        self._lab.wait_for("node B", lambda: "Ready" in b.log())
        peer = through_proxy(self._lab, self.p2p_port(1), conditions)
        a = self.start(0, {**conditions.amesh, "p2p.peers": [peer]}, conditions.tables)
        self._lab.wait_for("the link", lambda: self.links(0) == 1)
        return replace(
            self.pair(protocol, a, b, 1),
            slow_readers_cut=self._slow_readers_cut,
            add_server=lambda conditions: self.add_node(protocol, a, 2, conditions),
        )

    def add_node(self, protocol: str, a: Process, node: int, conditions: Conditions) -> Pair:
        """Starts a node that dials node 0, which is `a`, and no other."""
        before = self.links(0) or 0
        peer = through_proxy(self._lab, self.p2p_port(0), conditions)
        added = self.start(node, {**conditions.amesh, "p2p.peers": [peer]})
        self._lab.wait_for("the link", lambda: self.links(0) == before + 1)
        return self.pair(protocol, a, added, node)

    def pair(self, protocol: str, a: Process, b: Process, node: int) -> Pair:
        addresses = address(self.p2p_port(0) + 1), address(self.p2p_port(node) + 1)
        certs = self.folder(0) / "sdk", self.folder(node) / "sdk"
        return Pair(self._lab, a, b, protocol, addresses, certs)

    def status(self, node: int) -> Any:
        admin = HTTPConnection("127.0.0.1", self.p2p_port(node) + 2, timeout=PATIENCE)
        try:
            admin.request("GET", "/status")
            response = admin.getresponse()
            if response.status != 200:
                raise ConnectionError(f"node {node} answered /status with {response.status}")
            return json.load(response)
        finally:
            admin.close()

    def links(self, node: int) -> int | None:
        """How many of its links are up, unless it is too early or too busy to say."""
        try:
            return sum(peer["state"] == "up" for peer in self.status(node)["peers"])
        except ConnectionError:
            return None

    def _slow_readers_cut(self) -> int:
        return int(self.status(1)["closes"].get("slow_consumer", 0))


def amesh(lab: Lab, conditions: Conditions) -> Pair:
    return Mesh(lab, 3).start_pair("sdk", conditions)


def stock(lab: Lab, conditions: Conditions) -> Pair:
    """amesh, with clients that behave as FISCO's SDKs do."""
    return Mesh(lab, 2).start_pair("stock", conditions)


def client(lab: Lab, conditions: Conditions) -> Pair:
    """amesh, with the client that it ships."""
    return Mesh(lab, 2).start_pair("client", conditions)


def nats_port(lab: Lab, conditions: Conditions) -> Pair:
    """amesh, with clients on its NATS port."""
    mesh, settings = Mesh(lab, 2), {**conditions.amesh, "nats.handshake_first": True}
    pair = mesh.start_pair("nats", replace(conditions, amesh=settings))
    return replace(pair, addresses=(address(mesh.nats_port(0)), address(mesh.nats_port(1))))


def other(lab: Lab, conditions: Conditions) -> Pair:
    """The amesh binary of --against, under the same load generator."""
    assert lab.setup.other
    return Mesh(lab, 2, lab.setup.other).start_pair("sdk", conditions)


def other_stock(lab: Lab, conditions: Conditions) -> Pair:
    return replace(other(lab, conditions), protocol="stock")


def make_certs(lab: Lab) -> Path:
    lab.run(lab.setup.driver, "certs", lab.folder)
    return lab.folder


def nats_tls(certs: Path) -> dict[str, object]:
    files = {"ca_file": "ca.crt", "cert_file": "sdk.crt", "key_file": "sdk.key"}
    return {"verify": True, **{key: str(certs / name) for key, name in files.items()}}


URGENT_ACCOUNT: Settings = {
    "accounts": {name: {"users": [{"user": name, "password": name}]} for name in ("high", "bulk")},
    "no_auth_user": "bulk",
}
"""NATS has no priorities, but it can give an account its own connection between servers."""


def nats(lab: Lab, conditions: Conditions) -> Pair:
    """A cluster of two, with defaults but for TLS. Route compression is left as it is."""
    certs = make_certs(lab)
    tls = nats_tls(certs)

    def start(name: str, client_port: int, route_port: int, routes: list[str]) -> Process:
        cluster = {"name": "bench", "listen": address(route_port), "tls": tls, "routes": routes}
        if "accounts" in conditions.nats:
            cluster["accounts"] = ["high"]
        config = {
            "listen": address(client_port),
            "tls": tls | {"handshake_first": True},
            "cluster": cluster,
            **conditions.nats,
        }
        if isinstance(jetstream := conditions.nats.get("jetstream"), dict):
            folder = {"store_dir": str(lab.folder / f"nats-{name}")}
            config |= {"server_name": name, "server_tags": [name], "jetstream": jetstream | folder}
            # JetStream does not start in a cluster that lists no route.
            cluster["routes"] = routes or [f"nats://{address(route_port)}"]
        path = lab.folder / f"nats-{name}.conf"
        path.write_text(json.dumps(config, indent=1))
        server = lab.start(f"NATS {name}", lab.setup.nats, "-c", path)
        lab.wait_for(server.name, lambda: "Listening for route connections" in server.log())
        lab.wait_for(server.name, lambda: "Server is ready" in server.log())
        return server

    client_a, route_a, client_b, route_b = lab.ports(4)
    b = start("B", client_b, route_b, [])
    a = start("A", client_a, route_a, [f"nats://{through_proxy(lab, route_b, conditions)}"])
    # A pool of three, one for the system account, and one for the urgent account.
    routes = 5 if "accounts" in conditions.nats else 4
    lab.wait_for("the routes", lambda: b.log().count("Route connection created") >= routes)
    addresses = address(client_a), address(client_b)

    def add_server(conditions: Conditions) -> Pair:
        client_c, route_c = lab.ports(2)
        c = start("C", client_c, route_c, [f"nats://{through_proxy(lab, route_a, conditions)}"])
        lab.wait_for("the routes", lambda: c.log().count("Route connection created") >= 8)
        return Pair(lab, a, c, "nats", (addresses[0], address(client_c)), (certs, certs))

    return Pair(
        lab,
        a,
        b,
        "nats",
        addresses,
        (certs, certs),
        lambda: b.log().count("Slow Consumer Detected"),
        add_server,
    )


def zenoh(lab: Lab, conditions: Conditions) -> Pair:
    """Two routers, with defaults but for TLS. Scouting and gossip are off."""
    certs, program = make_certs(lab), lab.setup.zenoh
    at_a, at_b = lab.ports(2)

    def start(name: str, port: int, *link: object) -> Process:
        options = ("--certs", certs, "--listen", address(port), *link)
        return lab.start_driver(name, "router", *options, driver=program)

    b = start("Zenoh B", at_b)
    a = start("Zenoh A", at_a, "--connect", through_proxy(lab, at_b, conditions))
    return Pair(lab, a, b, "zenoh", (address(at_a), address(at_b)), (certs, certs), driver=program)


def floor(lab: Lab, conditions: Conditions) -> Pair:
    """Two relays that only copy bytes. They carry one publisher and one subscriber."""
    certs = make_certs(lab)
    client_a, client_b, link = lab.ports(3)

    def start(name: str, port: int, *link: object) -> Process:
        return lab.start_driver(name, "relay", "--certs", certs, "--listen", address(port), *link)

    b = start("relay B", client_b, "--link", address(link))
    a = start("relay A", client_a, "--link", through_proxy(lab, link, conditions), "--dial")
    return Pair(lab, a, b, "sdk", (address(client_a), address(client_b)), (certs, certs))


CONTESTANTS: dict[str, Contestant] = {
    "amesh": amesh,
    "stock": stock,
    "client": client,
    "nats": nats,
    "zenoh": zenoh,
    "floor": floor,
    "other": other,
    "other-stock": other_stock,
}
