#!/usr/bin/env bash
# Runs amesh against the stock FISCO SDKs, NATS clients, Netty and Tendermint, on loopback.
#
# Usage: scripts/interop.sh [SUITE...]
# Suites: sdk, sdk3, web3sdk, idle, private, layouts, nats, durable, differential, abef,
# tendermint. The default is all.
# Needs cargo, JDK 17 or later, Maven, Go 1.26 or later with a C compiler, Node.js with npm,
# OpenSSL 3.0 and Python 3.11 or later with venv.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ ${1:-} == -h || ${1:-} == --help ]]; then
  sed -n '2,/^set /s/^# \{0,1\}//p' scripts/interop.sh
  exit
fi
for tool in cargo java javac mvn go node npm openssl python3; do
  command -v "$tool" >/dev/null || { echo "interop.sh needs $tool" >&2; exit 2; }
done

# With --workspace and an example, the features are those of `cargo test`, whose build is reused.
cargo build --workspace --bin amesh --example mconnection_peer
target=$(cargo metadata --no-deps --format-version 1 |
  python3 -c 'import json, sys; print(json.load(sys.stdin)["target_directory"])')
tests/interop/build-peers.sh "$target/interop"
AMESH_TARGET_DIR=$target PYTHONPATH=tests/interop exec python3 -m driver "$@"
