"""The same random conversations with amesh and with nats-server, whose answers must agree."""

import itertools
import socket
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace

from .conversations import LAST_SUBJECT, MAX_PAYLOAD, SHARED, Client, Conversation, Step, matches
from .harness import (
    AMESH,
    PATIENCE,
    PEERS,
    CheckError,
    Suite,
    eventually,
    free_ports,
    is_listening,
    shorten,
    succeed,
)

NATS_SERVER = PEERS / "nats-server" / "bin" / "nats-server"
ONE_NODE_SEEDS = range(400)
TWO_NODE_SEEDS = range(1000, 1040)
LEAST_PER_100_SEEDS = {
    "MSG": 100,
    "HMSG": 15,
    "503": 10,
    "shared": 40,
    "+OK": 300,
    "-ERR": 50,
    "closed": 20,
}


@dataclass(frozen=True, order=True)
class Frame:
    """A message, or a line that is kept whole in `name`."""

    name: bytes
    sid: bytes = b""
    subject: bytes = b""
    reply: bytes = b""
    headers: bytes = b""
    payload: bytes = b""

    @property
    def is_no_responders(self) -> bool:
        return self.headers.startswith(b"NATS/1.0 503")

    @property
    def kind(self) -> str:
        if self.sid.startswith(SHARED):
            return "shared"
        return "503" if self.is_no_responders else self.name.split()[0].decode()

    def __repr__(self) -> str:
        parts = [self.name, self.subject, self.sid, self.reply, self.headers, self.payload]
        return shorten(b" ".join(filter(None, parts)))


PONG = Frame(b"PONG")
CLOSED = Frame(b"closed")
BAD_PUBLISH = Frame(b"-ERR 'Invalid Publish Subject'")
Answers = list[list[Frame]]
"""What each connection received in one step."""


class Connection:
    """A raw client."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = self._socket.makefile("rb")
        self._input.readline()
        self.is_closed = False

    def close(self) -> None:
        self._input.close()
        self._socket.close()

    def write(self, *pieces: bytes) -> None:
        # A close shows in what is read.
        with suppress(ConnectionError):
            for piece in pieces:
                self._socket.sendall(piece)

    def read(self) -> Frame:
        line = b""
        with suppress(ConnectionError):
            line = self._input.readline()
        if not line:
            self.is_closed = True
            return CLOSED
        if line == b"PING\r\n":
            self.write(b"PONG\r\n")
            return self.read()
        name, *words = line.removesuffix(b"\r\n").split(b" ")
        if name not in (b"MSG", b"HMSG"):
            return Frame(line.removesuffix(b"\r\n"))
        total = int(words.pop())
        split = int(words.pop()) if name == b"HMSG" else 0
        body = self._input.read(total + 2)
        if body[total:] != b"\r\n":
            raise CheckError(f"{line!r} is followed by {shorten(body)}")
        subject, sid, *reply = words
        return Frame(name, sid, subject, b" ".join(reply), body[:split], body[split:total])

    def exchange(self, *pieces: bytes) -> list[Frame]:
        """Writes, and returns all up to the PONG for a following PING, or up to the close."""
        if self.is_closed:
            return []
        self.write(*pieces, b"PING\r\n")
        frames = [self.read()]
        while frames[-1] not in (PONG, CLOSED):
            frames.append(self.read())
        return frames


class Server:
    """One server or two linked nodes, with a connection to each that is in no conversation."""

    def __init__(self, ports: Sequence[int], stack: ExitStack) -> None:
        self._ports = ports
        self._probes = [stack.enter_context(closing(Connection(port))) for port in ports]
        self._markers = itertools.count()
        for index, probe in enumerate(self._probes):
            probe.exchange(
                b'CONNECT {"verbose":false,"headers":true,"no_responders":true}\r\n',
                b"SUB the.inbox.of.probe.%d.* inbox\r\n" % index,
            )
        self._settle()

    @contextmanager
    def connections(self, count: int) -> Iterator[list[Connection]]:
        """New connections. The server has forgotten their subscriptions when the block ends."""
        with ExitStack() as stack:
            ports = itertools.islice(itertools.cycle(self._ports), count)
            opened = [stack.enter_context(closing(Connection(port))) for port in ports]
            yield opened
            for connection in opened:
                connection.exchange(b"SUB %s last\r\n" % LAST_SUBJECT)
        for index in range(len(self._probes)):
            self._request_until(index, LAST_SUBJECT, is_heard=False)
        self._settle()

    def play(self, step: Step, connections: list[Connection]) -> Answers:
        own = connections[step.client].exchange(*step.pieces)
        self._settle()
        answers = [it.exchange() for it in connections]
        answers[step.client] = own + answers[step.client]
        return answers

    def _settle(self) -> None:
        """Waits until each node has the messages and subscriptions that the other has taken."""
        if len(self._probes) == 1:
            return
        # A message may end a subscription by its count, and that news has to travel back.
        for here, there in [(0, 1), (1, 0), (0, 1)]:
            marker = b"the.marker.with.number.%d" % next(self._markers)
            probe = self._probes[here]
            probe.exchange(b"SUB %s marker\r\nUNSUB marker 1\r\n" % marker)
            self._request_until(there, marker, is_heard=True)
            while (frame := probe.read()).subject != marker:
                if not frame.is_no_responders:
                    raise CheckError(f"expected the message on {marker!r}, got {frame}")

    def _request_until(self, index: int, subject: bytes, is_heard: bool) -> None:
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            # The other node's 503 for an earlier request may still come.
            inbox = b"the.inbox.of.probe.%d.%d" % (index, next(self._markers))
            frames = self._probes[index].exchange(b"PUB %s %s 0\r\n\r\n" % (subject, inbox))
            if frames[-1:] != [PONG]:
                raise CheckError("the server closed the probe's connection")
            if all(frame.subject != inbox for frame in frames) == is_heard:
                return
        raise CheckError(f"{subject!r} {'has no' if is_heard else 'keeps a'} subscriber")


def without_deliberate_differences(ours: Answers, theirs: Answers) -> tuple[Answers, Answers]:
    """Drops what amesh does differently on purpose.

    - Where nats-server closes silently on bad arguments, sizes or JSON, amesh first says why.
    - nats-server may send a second INFO.

    The conversations never reach the other differences:

    - A second CONNECT keeps the subscriptions.
    - A subject, group or sid over 254 bytes gets an error.
    - There are no `$SYS` services, and a request to `$JS.API.>` always gets 503.
    - Reply subjects that start with `_GR_.` or `$JS.ACK` are not special.
    """

    def silent(frames: list[Frame]) -> list[Frame]:
        is_explained = len(frames) > 1 and frames[-2].name.startswith(b"-ERR 'Parser Error: ")
        return [*frames[:-2], CLOSED] if is_explained and frames[-1] == CLOSED else frames

    return (
        [silent(frames) for frames in ours],
        [[it for it in frames if it.kind != "INFO"] for frames in theirs],
    )


def normalised(answers: Answers, clients: list[Client], is_spread: bool) -> Answers:
    """Removes what NATS leaves open. The last list has the messages to shared queue groups."""
    all_have_headers = all(client.has_headers for client in clients)
    result: Answers = []
    shared = []
    for client, frames in zip(clients, answers, strict=True):
        own = []
        for frame in frames:
            if frame.sid.startswith(SHARED):
                # Any member may get it, and one without `headers` gets it without them.
                anyone = replace(frame, sid=frame.sid.split(b"/")[0])
                bare = replace(anyone, name=b"MSG", headers=b"")
                shared.append(anyone if all_have_headers else bare)
            elif frame.is_no_responders:
                # nats-server gives it to any one subscription that matches the reply subject.
                sids = {sid for sid, it in client.patterns if matches(it, frame.subject)}
                is_open = len(sids) > 1 and frame.sid in sids
                own.append(replace(frame, sid=b"(any)") if is_open else frame)
            elif frame != BAD_PUBLISH or own[-1:] != [frame]:
                # nats-server says that twice if the line and its payload come in separate reads.
                own.append(frame)
        if is_spread and any(frame.is_no_responders for frame in own):
            # A PONG does not wait for the other node, from which a 503 may come.
            own.sort(key=lambda it: it == PONG)
        # Between two lines, only the messages of one sid have an order.
        runs = itertools.groupby(own, key=lambda it: bool(it.sid))
        result.append([it for _, run in runs for it in sorted(run, key=lambda it: it.sid)])
    return [*result, sorted(shared)]


def compare(seed: int, amesh: Server, reference: Server, is_spread: bool) -> Counter[str]:
    """Plays one conversation to both, and counts the kinds of frame that they agreed on."""
    conversation = Conversation(seed, is_spread)
    clients = conversation.clients
    seen: Counter[str] = Counter()
    script = []
    try:
        with amesh.connections(len(clients)) as a, reference.connections(len(clients)) as b:
            for step in conversation.steps():
                script.append(f"  {step.client}: {' '.join(map(shorten, step.pieces))}")
                answers = without_deliberate_differences(
                    amesh.play(step, a), reference.play(step, b)
                )
                ours, theirs = (normalised(it, clients, is_spread) for it in answers)
                if ours != theirs:
                    script += describe(ours, theirs)
                    break
                seen.update(frame.kind for frames in ours for frame in frames)
                for client, frames in zip(clients, ours, strict=False):
                    client.received_replies += [it.reply for it in frames if it.reply]
            else:
                return seen
    except (CheckError, OSError) as error:
        script.append(repr(error))
    raise CheckError("\n".join([f"seed {seed}, as `connection: writes`:", *script]))


def describe(ours: Answers, theirs: Answers) -> Iterator[str]:
    names = [*(f"connection {index}" for index in range(len(ours) - 1)), "shared groups"]
    for name, a, b in zip(names, ours, theirs, strict=True):
        if a != b:
            yield from [f"{name} got", f"  from amesh:       {a}", f"  from nats-server: {b}"]


def compare_all(seeds: range, ports: list[int], reference_port: int) -> None:
    seen: Counter[str] = Counter()
    with ExitStack() as stack:
        amesh, reference = Server(ports, stack), Server([reference_port], stack)
        for seed in seeds:
            seen += compare(seed, amesh, reference, is_spread=len(ports) > 1)
    for kind, least in LEAST_PER_100_SEEDS.items():
        if seen[kind] * 100 < least * len(seeds):
            raise CheckError(f"the conversations brought too few of {kind}: {seen}")


def start_nats_server(suite: Suite) -> int:
    port, config = free_ports(), suite.folder / "nats-server.conf"
    config.write_text(f'listen: "127.0.0.1:{port}"\nmax_payload: {MAX_PAYLOAD}\n')
    suite.spawn("nats-server", [NATS_SERVER, "-c", config])
    wait_listening(port)
    return port


def start_amesh(suite: Suite, size: int) -> list[int]:
    """Starts a mesh, and returns its NATS ports, which have no TLS."""
    base, mesh = free_ports(), suite.folder / f"mesh-of-{size}"
    succeed([AMESH, "init", mesh, "--nodes", str(size), "--nats", "--base-port", str(base)])
    ports = [base + 10 * index + 4 for index in range(size)]
    for index, port in enumerate(ports):
        config = mesh / f"node{index}" / "config.toml"
        text = config.read_text().replace("[nats]\n", "[nats]\ntls = false\n")
        config.write_text(f"{text}\n[limits]\nmax_message = {MAX_PAYLOAD}\n")
        suite.spawn(f"node{index}", [AMESH, "run", "-c", config])
        wait_listening(port)
    return ports


def wait_listening(port: int) -> None:
    eventually(lambda: is_listening(port), True, f"a server listens on port {port}")


def run(suite: Suite) -> None:
    reference_port = start_nats_server(suite)
    with suite.check(f"one node answers {len(ONE_NODE_SEEDS)} conversations as nats-server does"):
        compare_all(ONE_NODE_SEEDS, start_amesh(suite, 1), reference_port)
    with suite.check(f"two nodes answer {len(TWO_NODE_SEEDS)} conversations as one nats-server"):
        compare_all(TWO_NODE_SEEDS, start_amesh(suite, 2), reference_port)
