"""Checks that this tree still works with the last release.

mesh    Released and current nodes and clients exchange messages while their link is cut.
folder  The current binary runs and administers a released `init` folder, with the same status JSON.
api     The public API needs no major version, and the release's examples still compile.
"""

import argparse
import asyncio
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from chaos.checks import ViolationError

from . import api, folder, mesh
from .builds import Binaries, Release, current_binary

PARTS = ["mesh", "folder", "api"]
TIME_LIMIT = 600


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/compat.sh",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="the parts to run [default: all]")
    add("--release", required=True, metavar="COMMIT", help="[default: named in the script]")
    add("--binary", type=Path, metavar="FILE", help="a ready current amesh [default: build it]")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(PARTS)}")
    if options.binary and not options.binary.is_file():
        parser.error(f"{options.binary} is not a file")
    return options


def run(part: str, release: Release, binary: Path | None, scratch: Path) -> None:
    if part == "api":
        api.check(release)
        return
    binaries = Binaries(release.binary(), (binary or current_binary()).resolve())
    check = mesh.check if part == "mesh" else folder.check
    asyncio.run(asyncio.wait_for(check(binaries, scratch), TIME_LIMIT))


def main() -> int:
    options = parse_arguments()
    # However the run ends, the nodes must end with it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))

    failed = []
    for part in options.parts or PARTS:
        print(f"== {part}", flush=True)
        began, scratch = time.monotonic(), Path(tempfile.mkdtemp(prefix="amesh-compat-"))
        try:
            run(part, Release(options.release), options.binary, scratch)
        except* (ViolationError, OSError, subprocess.SubprocessError) as group:
            failed.append(part)
            for error in group.exceptions:
                print(f"FAILED: {str(error) or type(error).__name__}", file=sys.stderr)
        if part in failed and any(scratch.iterdir()):
            print(f"The logs are in {scratch}", file=sys.stderr)
        else:
            shutil.rmtree(scratch)
        print(f"[{time.monotonic() - began:.0f} s]", flush=True)
    print(f"failed: {', '.join(failed)}" if failed else "passed")
    return 1 if failed else 0


try:
    sys.exit(main())
except KeyboardInterrupt:
    sys.exit("interrupted")
