"""The source and the binary of the release, kept under target/compat, and the current binary."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from chaos.checks import require

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "compat"


@dataclass(frozen=True)
class Binaries:
    released: Path
    current: Path

    def name(self, binary: Path) -> str:
        return "released" if binary == self.released else "current"


class Release:
    def __init__(self, commit: str) -> None:
        command = ["git", "rev-parse", "--quiet", "--verify", f"{commit}^{{commit}}"]
        found = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=False)
        require(found.returncode == 0, f"{commit} is not in this clone; try git fetch --unshallow")
        self._commit = found.stdout.strip()
        self.folder = CACHE / self._commit[:12]
        # In a shared target folder, Cargo would take one version's crates for the other's.
        self.target = self.folder / "target"

    def source(self) -> Path:
        source = self.folder / "source"
        if not source.exists():
            partial = source.with_suffix(".partial")
            partial.mkdir(parents=True, exist_ok=True)
            archive = subprocess.check_output(["git", "archive", self._commit], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", partial], input=archive, check=True)
            partial.rename(source)
        return source

    def binary(self) -> Path:
        binary = self.folder / "amesh"
        if not binary.exists():
            print("Building the release, once", flush=True)
            self.cargo(self.source(), "build", "--locked", "--bin", "amesh")
            shutil.move(self.target / "debug" / "amesh", binary)
        return binary

    def cargo(self, package: Path, *arguments: str, env: dict[str, str] | None = None) -> None:
        """Runs Cargo in `package`, with the profile that builds fastest."""
        settings = [
            "profile.dev.debug=false",
            "build.incremental=false",
            'profile.dev.package."*".debug=false',
            'profile.dev.package."*".opt-level=0',
        ]
        command = ["cargo", "--quiet", *(f"--config={each}" for each in settings), *arguments]
        env = {**os.environ, "CARGO_TARGET_DIR": str(self.target), **(env or {})}
        done = subprocess.run(command, cwd=package, env=env, check=False)
        require(done.returncode == 0, f"cargo {arguments[0]} failed in {package}")


def current_binary() -> Path:
    # With these targets, the features are those of `cargo test`, whose build is reused.
    targets = ["--workspace", "--bin", "amesh", "--example", "reactor"]
    command = ["cargo", "build", "--quiet", "--message-format=json-render-diagnostics", *targets]
    messages = map(json.loads, subprocess.check_output(command, cwd=ROOT).splitlines())
    built = (Path(path) for message in messages if (path := message.get("executable")))
    return next(path for path in built if path.name == "amesh")
