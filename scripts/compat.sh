#!/usr/bin/env bash
# Checks this tree against the last release: a mixed mesh on loopback, that release's network
# folder, and the public API. Needs Linux, Python 3.11 or later, and the release in Git's history.
# `scripts/compat.sh --help` lists the parts and the options.
set -euo pipefail

release=50f0724

PYTHONPATH=$(dirname "${BASH_SOURCE[0]}") exec python3 -B -m compat --release "$release" "$@"
