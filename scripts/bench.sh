#!/usr/bin/env bash
# Measures amesh beside NATS on this machine's loopback. Needs Linux and Python 3.11 with pip.
# The scenarios nats-clients and patterns need Go too.
# `scripts/bench.sh --help` lists the scenarios and the options.
set -euo pipefail
exec python3 -B "$(dirname "${BASH_SOURCE[0]}")/bench/main.py" "$@"
