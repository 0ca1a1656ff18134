#!/usr/bin/env bash
# Fuzzes each parser in turn, and prints how many inputs it ran.
#
#   scripts/fuzz.sh [SECONDS [TARGET...]]      60 seconds each, and every target, by default
#
# Needs nightly Rust, cargo-fuzz, a C++ compiler and Python 3. An input that fails is kept in
# fuzz/artifacts/TARGET/, beside the log of the run.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

seconds=${1:-60}
if ! [[ $seconds =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: scripts/fuzz.sh [SECONDS [TARGET...]]" >&2
    exit 2
fi
if ! cargo +nightly fuzz --version >/dev/null 2>&1; then
    echo "first run: rustup toolchain install nightly && cargo install cargo-fuzz" >&2
    exit 2
fi
targets=("${@:2}")
if ((${#targets[@]} == 0)); then
    read -ra targets <<<"$(cargo +nightly fuzz list | xargs)"
fi

# Keys and certificates, as seeds and for configs to name. Seeds of an older network go with it.
network=fuzz/corpus/network
if ! [[ -f $network/ca/revoked.crl ]]; then
    rm -rf "$network" fuzz/corpus/certificate
    amesh() { cargo run --quiet -- "$@" >/dev/null; }
    amesh init "$network" --nodes 2 --key-type secp256k1
    amesh key "$network/secp256k1"
    amesh key "$network/ed25519" --key-type ed25519
    amesh cert revoke "$network" "$network/node1/node.crt"
fi
python3 -B fuzz/seed.py

# Fuzz the library versions that are shipped. Our code has no `unsafe` for a sanitizer to watch.
cp Cargo.lock fuzz/Cargo.lock
build=(--sanitizer none --codegen-units 16)
cargo +nightly fuzz build "${build[@]}"

status=0
for target in "${targets[@]}"; do
    log=fuzz/artifacts/$target/log
    mkdir -p "$(dirname "$log")"
    if cargo +nightly fuzz run "${build[@]}" "$target" -- \
        -max_total_time="$seconds" -max_len=4096 -timeout=30 >"$log" 2>&1; then
        printf '%-12s %s\n' "$target" "$(tail -n 1 "$log")"
    else
        printf '%-12s FAILED: see %s\n' "$target" "$log"
        status=1
    fi
done
exit "$status"
