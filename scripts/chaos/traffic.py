"""Numbered multicasts and requests over the SDK protocol, checked as they arrive."""

import asyncio
import contextlib
import json
import random
import ssl
import struct
from collections import Counter
from dataclasses import dataclass, field

from .checks import require
from .node import Node

HEADER = struct.Struct(">IH32si")
UNICAST, REPLY, SUBSCRIBE, MULTICAST = 0x30, 0x31, 0x32, 0x35

# The largest size takes two packets on the link.
SIZES = [8] * 10 + [256] * 10 + [4_000] * 4 + [20_000]
MULTICASTS_PER_STEP = 5
# Keeps an outage well inside the resend cache, so that no refusal is ever right.
MAX_IN_FLIGHT = 300


def payload(number: int) -> bytes:
    return number.to_bytes(8) * (random.Random(number).choice(SIZES) // 8)


@dataclass
class Flow:
    """The ledger of one direction. Multicasts and requests are each numbered from 0."""

    topic: str
    sent: int = 0
    accepted: int = 0
    delivered: int = 0
    written_off: int = 0
    asked: int = 0
    last_request_seen: int = -1
    open_requests: set[int] = field(default_factory=set)
    results: Counter[int] = field(default_factory=Counter)

    def in_flight(self) -> int:
        return self.sent - self.delivered - self.written_off

    def failed_requests(self) -> int:
        return self.results.total() - self.results[0]

    def is_answered(self) -> bool:
        return self.accepted == self.sent and not self.open_requests

    def arrive(self, kind: int, body: bytes) -> None:
        number = int.from_bytes(body[:8])
        require(body == payload(number), f"{self.topic}: message {number} is corrupt")
        if kind == MULTICAST:
            due = self.delivered + self.written_off
            require(number == due, f"{self.topic}: multicast {number} came when {due} was due")
            self.delivered += 1
        else:
            last, self.last_request_seen = self.last_request_seen, number
            require(number > last, f"{self.topic}: request {number} came after {last}")

    def answer(self, kind: int, number: int, result: int, body: bytes) -> None:
        if kind == MULTICAST:
            require(result == 0, f"{self.topic}: multicast {number} was refused with {result}")
            self.accepted += 1
            return
        require(number in self.open_requests, f"{self.topic}: request {number} has two answers")
        require(result != 0 or body == payload(number), f"{self.topic}: reply {number} is wrong")
        self.open_requests.remove(number)
        self.results[result] += 1


class Client:
    """Sends one flow through its node, and receives and echoes the other."""

    def __init__(self, node: Node, outgoing: Flow, incoming: Flow) -> None:
        self.node = node
        self.outgoing = outgoing
        self.incoming = incoming
        self._writer: asyncio.StreamWriter | None = None

    async def connect(self, tasks: asyncio.TaskGroup) -> None:
        folder = self.node.folder / "sdk"
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname = False
        tls.load_verify_locations(folder / "ca.crt")
        tls.load_cert_chain(folder / "sdk.crt", folder / "sdk.key")
        reader, self._writer = await asyncio.open_connection(
            "127.0.0.1", self.node.ports.sdk, ssl=tls
        )
        self._send(SUBSCRIBE, b"0" * 32, json.dumps([self.incoming.topic]).encode())
        tasks.create_task(self._listen(reader, self._writer))

    def hang_up(self) -> None:
        if self._writer:
            self._writer.transport.abort()
        self._writer = None

    def step(self) -> None:
        flow = self.outgoing
        if not self._writer or flow.in_flight() >= MAX_IN_FLIGHT:
            return
        for _ in range(MULTICASTS_PER_STEP):
            self._post(MULTICAST, flow.sent)
            flow.sent += 1
        flow.open_requests.add(flow.asked)
        self._post(UNICAST, flow.asked)
        flow.asked += 1

    def _post(self, kind: int, number: int) -> None:
        topic = self.outgoing.topic.encode()
        seq = f"{kind:016x}{number:016x}".encode()
        self._send(kind, seq, bytes([len(topic) + 1]) + topic + payload(number))

    def _send(self, kind: int, seq: bytes, body: bytes) -> None:
        if self._writer:
            self._writer.write(HEADER.pack(HEADER.size + len(body), kind, seq, 0) + body)

    async def _listen(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while True:
                length, kind, seq, result = HEADER.unpack(await reader.readexactly(HEADER.size))
                body = await reader.readexactly(length - HEADER.size)
                content = body[body[0] :] if body else b""
                if kind == REPLY:
                    self.outgoing.answer(int(seq[:16], 16), int(seq[16:], 16), result, content)
                elif kind in (UNICAST, MULTICAST):
                    self.incoming.arrive(kind, content)
                if kind == UNICAST:
                    self._send(REPLY, seq, body)
        require(self._writer is not writer, f"{self.node.name} closed its client's connection")
