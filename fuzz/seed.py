"""Writes a valid input or more for each fuzz target. scripts/fuzz.sh runs it."""

import base64
import hashlib
import re
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CORPUS = ROOT / "fuzz/corpus"
Seeds = Iterator[tuple[str, bytes]]

HELLO = "010100070801090120fb2c010120fbe803fb0004fb0010fb5c76"
JAVA_BYTES = "aced0005757200025b42acf317f8060854e00200007870000000026869"
JAVA_STRINGS = ["aced000574000961c080eda0bdedb880", "aced00057c000000000000000161"]

FISCO_INI = """\
[rpc]
channel_listen_ip=127.0.0.1
channel_listen_port=20200
[p2p]
listen_port=30300
enable_compress=true
node.0=127.0.0.1:30301
node.1=[::1]:30302
[certificate_blacklist]
crl.0=00
[network_security]
data_path=.
ca_path=sdk
check_cert_issuer=true
[chain]
id=1
sm_crypto=false
rsa_crypto_channel=false
[compatibility]
supported_version=2.11.0
[log]
level=info ; a comment
[flow_control]
outgoing_bandwidth_limit=2.5
"""


def captured() -> Seeds:
    for line in (ROOT / "protocol/tests/wire/fisco-2.11-frames.txt").read_text().splitlines():
        if line.startswith("#"):
            continue
        frame = bytes.fromhex(line.split(" | ")[2])
        if line.startswith("p2p_"):
            yield "fisco", frame
            yield "translator", bytes([0, min(len(frame), 255)]) + frame
        else:
            yield "sdk", frame
            yield "control" if frame[42:43] in b"[{" else "topic", frame[42:]
    for line in (ROOT / "protocol/tests/wire/fisco-3-frames.txt").read_text().splitlines():
        if not line.startswith("#"):
            yield "sdk3", bytes.fromhex(line.split(" | ")[1])


def field(value: bytes) -> bytes:
    return len(value).to_bytes(4, "big") + value


def envelope(kind: int, attachments: dict[bytes, bytes], body: bytes, uncounted: int = 0) -> bytes:
    rest = bytes(8) + bytes([kind, 0]) + len(attachments).to_bytes(4, "big")
    rest += b"".join(field(key) + field(value) for key, value in attachments.items()) + field(body)
    return b"\xab\xef\x01\x01" + (len(rest) + 8 - uncounted).to_bytes(4, "big") + rest


def messages() -> Seeds:
    yield "envelope", envelope(0, {b"a": b"1", b"b": b""}, b"body") * 2
    for uncounted in (0, 8):
        for string in map(bytes.fromhex, JAVA_STRINGS):
            request = envelope(0, {b"topic": string}, bytes.fromhex(JAVA_BYTES), uncounted)
            yield "abef", envelope(3, {b"node-id": string}, b"", uncounted) + request
    for topics in (b"a, b,#!$TopicNeedVerify_c", b'["a","_block_notify_1"]'):
        yield "abef", envelope(3, {b"subscribe": topics}, b"")
    sizes = {b"copy": 8, b"result": 4, b"stale": 0, b"tally": 12, b"amesh-refused": 1}
    for kind in range(3):
        for key, size in sizes.items():
            yield (
                "peer_message",
                envelope(kind, {b"to": bytes(16), key: bytes(size)}, b"\x02tm")[8:],
            )
    yield "durable", envelope(2, {b"stored": bytes(40), b"by": b"bank"}, b"\x02tm")[8:]
    yield "durable", bytes.fromhex("0601 0162 016e 0174")
    yield "mesh", bytes(5) + b"".join(b"\x20" + bytes([node]) * 32 for node in range(3))
    yield "mesh", b"\x22\x06\x01" + bytes(32) + b"\x01a\x01\x01\x01\x01\x03a:1"
    yield "mesh", b"\x43\x06\x02\x20" + bytes(64) + b"\x01\x01a\x01\x01\x01\x00"
    yield "packet", bytes.fromhex("020a00 081a0608201a026869 0b1a0908800110011a026869 021200")
    for body in (HELLO, "00" + HELLO, "ff02696f0161", "002007", "0103746c730161"):
        yield "hello", bytes.fromhex(body)
    yield "state", bytes.fromhex("000105 0a 0201000105 0101016b017600 0a 01000101")
    yield "control", b'[{"method":"getClientVersion","params":[1],"id":1}]'
    yield "control", b'{"topic":"t","side":"publisher","passed":1,"failed":0,"checking":0}'
    private = b"#!$TopicNeedVerify_t"
    ours = b"amesh-challenge/1\t%s\t#!$VerifyChannel_%s_1\t00" % (private, private)
    web3sdk = b'\x02v\x00\x30{"randValue":"x","topic":"%s"}' % private
    for challenge in (ours, b'{"randValue":"x"}', web3sdk):
        yield "challenge", challenge
        yield "challenge", challenge + b"\n" + b"\x01" * 65
        yield "challenge", challenge + b'\n{"signature":"' + base64.b64encode(b"\x01" * 65) + b'"}'
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "gbk"):
        yield "text", "# 节点\r\nkey = 1".encode(encoding)
    yield "text", b"ab" * 32


def files() -> Seeds:
    network = CORPUS / "network"
    for path in (*network.glob("node0/**/*"), *network.glob("*.pem"), *network.glob("ca/*.crl")):
        if path.suffix in (".crt", ".key", ".pem", ".crl"):
            yield "pem", path.read_bytes()
            for body in path.read_text().split("-----")[2::4]:
                yield "pem", base64.b64decode(body)
                if path.suffix == ".crt":
                    yield "certificate", base64.b64decode(body)
    yield "config_ini", FISCO_INI.encode()
    yield "config_toml", (network / "node0/config.toml").read_bytes()
    # The fuzzer would never guess the keys, so take them from the code that reads them.
    source = "".join(path.read_text() for path in (ROOT / "src/config").glob("t*.rs"))
    values = ("7", "true", '"1.5 MiB"', '"2s"', '"127.0.0.1:1"', '["10.0.0.0/8", "[::1]:2"]')
    for key in set(re.findall(r'(?:"|^    )(\w+\.\w+)[":]', source, re.MULTILINE)):
        for value in values:
            yield "config_toml", f'p2p.listen = "127.0.0.1:7400"\n{key} = {value}\n'.encode()


def main() -> None:
    for target, seed in (*captured(), *messages(), *files()):
        (CORPUS / target).mkdir(exist_ok=True)
        (CORPUS / target / hashlib.sha1(seed).hexdigest()).write_bytes(seed)


if __name__ == "__main__":
    main()
