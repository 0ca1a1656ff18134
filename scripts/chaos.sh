#!/usr/bin/env bash
# Runs real nodes through resets, partitions, SIGSTOP, kill -9 and a lack of descriptors, and a
# durable topic through random kills of its nodes and clients. It stays on loopback, and checks every
# message. Needs Linux and Python 3.11 or later.
# `scripts/chaos.sh --help` lists the options.
set -euo pipefail
PYTHONPATH=$(dirname "${BASH_SOURCE[0]}") exec python3 -B -m chaos "$@"
