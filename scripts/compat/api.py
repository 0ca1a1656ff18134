"""The public API of the `amesh` crate, beside the release's."""

import re
import shutil
import subprocess
from pathlib import Path

from chaos.checks import require

from . import packages
from .builds import ROOT, Release

INSTALL = "cargo install --locked cargo-semver-checks@0.51.0"

# The release's features, and the current ones that must give the same API.
FEATURES = [("default", "default"), ("default,testkit", "testkit")]

# Rustdoc's JSON output is unstable. cargo-semver-checks asks for it in the same way.
UNSTABLE = {"RUSTC_BOOTSTRAP": "1"}
RUSTDOC_FLAGS = [
    "-Zunstable-options",
    "--output-format=json",
    "--document-private-items",
    "--document-hidden-items",
    "--cap-lints=allow",
]


# No released call can name the type parameters of a method that had none, so it breaks only if the
# new one cannot be inferred. `src/client/tests/payloads.rs` checks that for every kind of argument.
INFERRED = re.compile(
    r"amesh::(client::)?(Client|Message|Publisher)::((start_)?(publish|request)|reply) "
    r"takes 1 generic types instead of 0, .*"
)


def only_inferred_parameters(report: str) -> bool:
    """Whether a report of cargo-semver-checks has findings, and all of them are harmless."""
    lists = re.findall(r"^Failed in:\n((?:  .*\n)+)", report + "\n", re.MULTILINE)
    findings = [line.strip() for lines in lists for line in lines.splitlines()]
    is_read_whole = len(lists) == report.count("--- failure ") > 0
    return is_read_whole and all(INFERRED.fullmatch(finding) for finding in findings)


def describe(release: Release, package: Path, features: str) -> Path:
    """Writes the API of a merged crate as JSON."""
    output = release.target / "doc" / "amesh.json"
    output.unlink(missing_ok=True)
    selection = ["--lib", "--no-default-features", f"--features={features}"]
    release.cargo(package, "rustdoc", *selection, "--", *RUSTDOC_FLAGS, env=UNSTABLE)
    return output.rename(package / f"{features}.json")


def check_semver(release: Release) -> None:
    released, current = release.folder / "released-api", release.folder / "current-api"
    packages.write_merged(release.source(), released)
    packages.write_merged(ROOT, current)
    for before, after in FEATURES:
        print(f"Features {before} of the release, beside {after} now", flush=True)
        command = [
            *("cargo", "semver-checks", "--release-type=minor", "--color=never"),
            f"--baseline-rustdoc={describe(release, released, before)}",
            f"--current-rustdoc={describe(release, current, after)}",
        ]
        done = subprocess.run(command, check=False, stdout=subprocess.PIPE, text=True)
        is_harmless = only_inferred_parameters(done.stdout)
        print(
            "Its only finding is a type parameter that is inferred" if is_harmless else done.stdout
        )
        passed = done.returncode == 0 or is_harmless
        require(passed, f"cargo-semver-checks failed with the features {after}")


def check_examples(release: Release) -> None:
    """Finds some changes to the types of arguments and results, which the tool does not compare."""
    package = release.folder / "released-examples"
    count = packages.write_examples(release.source(), ROOT, package)
    release.cargo(package, "check", "--examples", env=UNSTABLE)
    print(f"The release's {count} examples and doc examples compile")


def check(release: Release) -> None:
    require(bool(shutil.which("cargo-semver-checks")), f"first run: {INSTALL}")
    check_semver(release)
    check_examples(release)
