"""Our packet layer against Tendermint's `p2p/conn`, over plain TCP.

Both programs take "listen" or a port to dial, then their channel IDs. They print `listening PORT`
and `message CHANNEL HEX`, and obey `send CHANNEL:HEX...`. Go prints `failed REASON`. Ours prints
`ping` and `pong` as they arrive, and obeys `ping`, and `mute` to stop answering pings.
"""

import random

from .harness import PEERS, TARGET, Process, Suite, expect_equal

CHANNELS = [0x00, 0x20, 0x7F, 0x80, 0xFF]
SIZES = [1, 1023, 1024, 1025, 2048, 5000, 300_001]
PROGRAMS = {"amesh": TARGET / "debug/examples/mconnection_peer", "go": PEERS / "go-tendermint"}


def run(suite: Suite) -> None:
    for listener, dialler in (("go", "amesh"), ("amesh", "go")):
        with suite.scope():
            channels = [str(channel) for channel in CHANNELS]
            ends = {listener: suite.spawn(listener, [PROGRAMS[listener], "listen", *channels])}
            port = ends[listener].wait_for("listening ")[0]
            ends[dialler] = suite.spawn(dialler, [PROGRAMS[dialler], port, *channels])
            converse(suite, f"{dialler} dials", ends["amesh"], ends["go"])


def converse(suite: Suite, title: str, ours: Process, theirs: Process) -> None:
    for sender, receiver in ((ours, theirs), (theirs, ours)):
        with suite.check(f"{title}: whole and split messages from {sender.name} on 5 channels"):
            transfer(sender, receiver, [(c, n) for n in SIZES for c in CHANNELS if fits(c, n)])
        # Alone, because upstream loses an empty message that competes with another channel.
        with suite.check(f"{title}: an empty message from {sender.name}"):
            transfer(sender, receiver, [(0x20, 0)])

    with suite.check(f"{title}: our ping gets a pong"):
        ours.command("ping")
        ours.wait_for("pong")

    with suite.check(f"{title}: our pongs keep the link up, and without them it times out"):
        # A ping comes only after the timeout of the one before.
        ours.wait_for("ping", 2)
        expect_equal(theirs.lines("failed "), [], "failures")
        ours.command("mute")
        expect_equal(theirs.wait_for("failed "), ["pong timeout"], "failures")


def fits(channel: int, size: int) -> bool:
    """From 0x80, upstream refuses a full last packet, even one of its own."""
    return channel < 0x80 or size % 1024 != 0


def transfer(sender: Process, receiver: Process, shapes: list[tuple[int, int]]) -> None:
    rng = random.Random(1)
    messages = [(channel, rng.randbytes(size).hex()) for channel, size in shapes]
    before = {channel: len(receiver.lines(f"message {channel} ")) for channel in CHANNELS}
    sender.command("send", *(f"{channel}:{payload}" for channel, payload in messages))
    for channel, skip in before.items():
        sent = [payload for on, payload in messages if on == channel]
        received = receiver.wait_for(f"message {channel} ", skip + len(sent))[skip:]
        expect_equal(received, sent, f"messages on channel {channel:#04x}")
