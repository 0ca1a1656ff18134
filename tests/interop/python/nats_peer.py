"""Puts nats-py behind the line commands described in driver/nats.py.

Its arguments are the peer's name, the node's URL, the certificate folder and optionally
the library's `pending_size`.
"""

import asyncio
import ssl
import sys
from functools import partial
from typing import Any

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import NoRespondersError
from nats.js.errors import APIError, ServiceUnavailableError
from nats.protocol.parser import PERMISSIONS_ERR

NAME, URL, CERTS, *PENDING_SIZE = sys.argv[1:]
TIMEOUT = 30

ignored: set[tuple[str, bytes]] = set()


async def say(*words: object) -> None:
    print(*words, flush=True)


async def report(error: Exception) -> None:
    print(repr(error), file=sys.stderr)
    # The library has no class for this error, and knows it by this text.
    if PERMISSIONS_ERR in str(error):
        await say("forbidden", error)


async def connect(options: dict[str, Any]) -> Client:
    tls = ssl.create_default_context(cafile=f"{CERTS}/ca.crt")
    tls.load_cert_chain(f"{CERTS}/sdk.crt", f"{CERTS}/sdk.key")
    return await nats.connect(URL, tls=tls, connect_timeout=TIMEOUT, error_cb=report, **options)


async def receive(pattern: str, message: Msg) -> None:
    if message.headers or message.subject != pattern:
        headers = (f"{name}={value}" for name, value in (message.headers or {}).items())
        await say("envelope", pattern, message.subject, *headers)
    await say("message", pattern, message.data.hex())
    if (pattern, message.data) in ignored:
        ignored.remove((pattern, message.data))
    elif message.reply:
        await message.respond(f"{NAME}:".encode() + message.data)


async def request(client: Client, subject: str, payload: str) -> str:
    try:
        reply = await client.request(subject, bytes.fromhex(payload), TIMEOUT)
    except NoRespondersError:
        return "100:"
    return f"0:{reply.data.hex()}"


async def request_anew(subject: str, opening: str, host: str, payload: str) -> str:
    options = {"tls_handshake_first": opening == "handshake-first", "tls_hostname": host}
    try:
        # The library retries even a first connection, unless told not to.
        client = await connect({**options, "allow_reconnect": False})
    except ssl.SSLCertVerificationError as error:
        if "Hostname mismatch" not in error.verify_message:
            raise
        return "wrong-host"
    outcome = await request(client, subject, payload)
    await client.close()
    return outcome


async def jetstream_publish(client: Client, subject: str, payload: str, message_id: str) -> str:
    headers = {"Nats-Msg-Id": message_id} if message_id else None
    try:
        jetstream = client.jetstream(timeout=TIMEOUT)
        receipt = await jetstream.publish(subject, bytes.fromhex(payload), headers=headers)
    except APIError as error:
        return f"refused {error.code} {error.err_code} {error.description}"
    return f"{'duplicate' if receipt.duplicate else 'stored'} {receipt.stream} {receipt.seq}"


async def obey(
    client: Client, subscriptions: dict[str, Subscription], words: list[str]
) -> list[str]:
    match words:
        case ["subscribe", subject, *group]:
            callback = partial(receive, subject)
            subscriptions[subject] = await client.subscribe(subject, "".join(group), callback)
        case ["unsubscribe", subject]:
            await subscriptions.pop(subject).unsubscribe()
        case ["ignore", subject, payload]:
            ignored.add((subject, bytes.fromhex(payload)))
        case ["drain", subject]:
            await subscriptions.pop(subject).drain()  # type: ignore[no-untyped-call]
        case ["multicast", subject, *payloads]:
            for payload in payloads:
                await client.publish(subject, bytes.fromhex(payload))
        case ["headers", subject, *pairs]:
            await client.publish(subject, headers=dict(pair.split("=", 1) for pair in pairs))
        case ["request", subject, *payloads]:
            return [await request(client, subject, payload) for payload in payloads]
        case ["request-anew", subject, opening, host, payload]:
            return [await request_anew(subject, opening, host, payload)]
        case ["jetstream"]:
            try:
                await client.jetstream(timeout=TIMEOUT).account_info()
            except ServiceUnavailableError:
                return ["unavailable"]
        case ["jetstream-publish", subject, payload, *message_id]:
            return [await jetstream_publish(client, subject, payload, "".join(message_id))]
        case ["drain-connection"]:
            await client.drain()
            return []
        case _:
            raise ValueError(f"unknown command {words}")
    await client.flush(TIMEOUT)
    return []


async def main() -> None:
    client = await connect(
        {
            "max_reconnect_attempts": -1,
            "reconnect_time_wait": 0.1,
            "disconnected_cb": partial(say, "disconnected"),
            "reconnected_cb": partial(say, "reconnected"),
            "lame_duck_mode_cb": partial(say, "lame-duck"),
            **({"pending_size": int(PENDING_SIZE[0])} if PENDING_SIZE else {}),
        }
    )
    await say("ready 1")
    subscriptions: dict[str, Subscription] = {}
    while line := await asyncio.to_thread(sys.stdin.readline):
        await say("done", *await obey(client, subscriptions, line.removesuffix("\n").split(" ")))


if __name__ == "__main__":
    asyncio.run(main())
