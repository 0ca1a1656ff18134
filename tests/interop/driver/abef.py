"""A client on Netty and JBoss Marshalling against the 0xABEF port.

One JVM holds every connection, and obeys:

    connect NAME FORM FROM_IP PORT      send NAME TYPE SESSION BODY KEY=VALUE...
    mute NAME

It prints `frame NAME TYPE SESSION BODY KEY=VALUE...` and `closed NAME`. A value is its Java type, a
colon and its content. Until it is muted, a connection answers pings and echoes requests.
"""

import itertools
import uuid
from collections.abc import Sequence

from .harness import Process, Suite, expect_equal, free_ports, java
from .nodes import Node, init_mesh, start
from .peers import NO_SUBSCRIBER, Commands, Outcome, Peer, Topic, go_sdk, java_sdk
from .traffic import exchange, expect_delivered, numbered, subscribe

REQUEST, RESPONSE, ONE_WAY, LOGIN, LOGIN_REPLY, PING, PONG = range(7)
ACCEPTED, REFUSED = "Byte:0", "Byte:-1"
CLOSED_TOPIC = 103

ADDRESS_OF_FORM = {"book": "127.0.0.2", "total": "127.0.0.3"}
"""The whitelist. Each form has its own address, which is its name in a bare handshake."""
STRANGER = "127.0.0.4"


def string(text: str) -> str:
    return f"String:{text.encode().hex()}"


def content(value: str) -> bytes:
    return bytes.fromhex(value.partition(":")[2])


class Netty(Peer):
    """One connection."""

    def __init__(self, jvm: Process, node: Node, port: int, form: str, address: str = "") -> None:
        super().__init__(form, node, keeps_order=True)
        self._jvm = jvm
        self._id = uuid.uuid4().hex[:8]
        self._sessions = itertools.count(1 << 40)
        self._topics: set[str] = set()
        jvm.command("connect", self._id, form, address or ADDRESS_OF_FORM[form], port)

    def send(self, kind: int, body: str = "null:", **attachments: str) -> int:
        """Returns the frame's session ID."""
        session = next(self._sessions)
        pairs = [f"{key.replace('_', '-')}={string(text)}" for key, text in attachments.items()]
        self._jvm.command("send", self._id, kind, session, body, *pairs)
        return session

    def answer(self, kind: int, session: int) -> tuple[str, dict[str, str]]:
        """Waits for a frame, and returns its body and attachments."""
        body, *pairs = self._jvm.wait_for(f"frame {self._id} {kind} {session} ")[0].split()
        return body, dict(pair.split("=") for pair in pairs)

    def outcome(self, session: int) -> Outcome:
        body, attachments = self.answer(RESPONSE, session)
        return int(content(attachments.get("result", string("0")))), content(body)

    def expect_login(self, result: str, **attachments: str) -> "Netty":
        self.send(LOGIN, **attachments)
        self.expect_login_reply(result)
        return self

    def expect_login_reply(self, result: str) -> None:
        reply = self._jvm.wait_for(f"frame {self._id} {LOGIN_REPLY} ")[0]
        expect_equal(reply.split()[1], result, "login result")
        if result == REFUSED:
            self.wait_closed()

    def expect_pong(self) -> None:
        self.answer(PONG, self.send(PING))

    def mute(self) -> None:
        self._jvm.command("mute", self._id)

    def wait_closed(self) -> None:
        self._jvm.wait_for(f"closed {self._id}")

    def _set_topics(self, topics: set[str]) -> None:
        self._topics = topics
        session = self.send(REQUEST, subscribe=",".join(topics))
        expect_equal(self.outcome(session), (0, b""), "answer to `subscribe`")

    def subscribe(self, topic: Topic) -> None:
        self._set_topics(self._topics | {topic.name})

    def unsubscribe(self, topic: Topic) -> None:
        self._set_topics(self._topics - {topic.name})

    def multicast(self, topic: Topic, payloads: list[bytes]) -> None:
        for payload in payloads:
            self.send(ONE_WAY, f"bytes:{payload.hex()}", topic=topic.name)

    def request(self, topic: Topic, payloads: list[bytes]) -> list[Outcome]:
        sessions = [self.send(REQUEST, f"bytes:{p.hex()}", topic=topic.name) for p in payloads]
        return [self.outcome(session) for session in sessions]

    def received(self, topic: Topic) -> list[bytes]:
        frames = (line.split() for line in self._jvm.lines(f"frame {self._id} "))
        return [
            content(body)
            for kind, _, body, *pairs in frames
            if int(kind) in (REQUEST, ONE_WAY) and f"topic={string(topic.name)}" in pairs
        ]

    def reply_to(self, payload: bytes) -> bytes:
        return payload


class Port:
    """A node with the port open, and the JVM that dials it."""

    def __init__(self, suite: Suite, node: Node) -> None:
        self.node = node
        self._port = free_ports()
        with node.config.open("a") as config:
            config.write(f'\n[abef]\nlisten = "127.0.0.1:{self._port}"\n')
            config.write(f"allow_ips = {list(ADDRESS_OF_FORM.values())}\n")
        start(suite, node)
        self._jvm = suite.spawn("netty", java("java-abef", "AbefPeer"))

    def dial(self, form: str, address: str = "") -> Netty:
        return Netty(self._jvm, self.node, self._port, form, address)

    def log_in(self, form: str, name: str) -> Netty:
        return self.dial(form).expect_login(ACCEPTED, node_id=f"{form}-{name}")


def run(suite: Suite) -> None:
    near, far = init_mesh(suite, 2)
    start(suite, far)
    port = Port(suite, near)
    others = [go_sdk(suite, far), java_sdk(suite, "2.10.1", [far])]
    for form in ADDRESS_OF_FORM:
        check_logins(suite, port, form)
        check_messages(suite, port, form, others)
    with suite.check("the two forms reach each other"):
        book, total = (port.log_in(form, "pair") for form in ADDRESS_OF_FORM)
        exchange(book, total, numbered(3))
        exchange(total, book, numbered(3))
    check_heartbeats(suite, port)


def check_logins(suite: Suite, port: Port, form: str) -> None:
    with suite.check(f"{form}: a bare handshake is accepted, and a second from its address is not"):
        first = port.dial(form).expect_login(ACCEPTED)
        port.dial(form).expect_login(REFUSED)
        first.expect_pong()
    with suite.check(f"{form}: a node-id that is connected is refused"):
        first = port.log_in(form, "twin")
        port.dial(form).expect_login(REFUSED, node_id=f"{form}-twin")
        first.expect_pong()
    with suite.check(f"{form}: an address outside the whitelist is refused"):
        port.dial(form, STRANGER).expect_login(REFUSED)
    with suite.check(f"{form}: nothing is served before login"):
        early = port.dial(form)
        early.send(PING)
        early.expect_login_reply(REFUSED)


def check_messages(suite: Suite, port: Port, form: str, sdks: Sequence[Peer]) -> None:
    client = port.log_in(form, "messages")
    payloads = [b"text", b"", bytes(range(256)) * 300]
    for sdk in sdks:
        with suite.check(f"{form}: requests and one-way messages to and from {sdk}, across nodes"):
            exchange(client, sdk, payloads)
            exchange(sdk, client, payloads)
    with suite.check(f"{form}: a String of either length encoding arrives as UTF-8"):
        topic = Topic.fresh()
        subscribe(sdks[0], topic, client)
        for text in ("nul \0, 题 and \U0001f600", "long" * 20_000):
            outcome = client.outcome(client.send(REQUEST, string(text), topic=topic.name))
            expect_equal(outcome, (0, sdks[0].reply_to(text.encode())), "response")
    with suite.check(f"{form}: `result` is 100 with no subscriber, and 103 on a private topic"):
        expect_equal(client.probe(Topic.fresh()), NO_SUBSCRIBER, "result")
        expect_equal(client.probe(Topic("#!$TopicNeedVerify_a")), CLOSED_TOPIC, "result")


def check_heartbeats(suite: Suite, port: Port) -> None:
    """Both forms fall silent together, so that the suite waits for the timeout once."""
    topic, publisher = Topic.fresh(), Commands(suite, port.node)
    lively = {form: port.log_in(form, "lively") for form in ADDRESS_OF_FORM}
    silent = {form: port.log_in(form, "silent") for form in ADDRESS_OF_FORM}
    for client in silent.values():
        client.subscribe(topic)
        client.mute()
    for form in ADDRESS_OF_FORM:
        with suite.check(f"{form}: a silent client is closed, and one that answers pings is not"):
            silent[form].wait_closed()
            lively[form].expect_pong()
    publisher.multicast(topic, numbered(20))
    for form in ADDRESS_OF_FORM:
        with suite.check(f"{form}: it logs in again, and gets what was sent meanwhile"):
            expect_delivered(port.log_in(form, "silent"), topic, numbered(20), ordered=True)
