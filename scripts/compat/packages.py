"""Writes the throwaway packages that the API checks build."""

import json
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Package = dict[str, Any]
"""An entry of `cargo metadata`."""


def write_merged(tree: Path, folder: Path) -> None:
    """Writes the `amesh` crate of `tree` with the workspace's other crates as private modules.

    cargo-semver-checks does not look at items that are re-exported from another crate. Here they
    are the crate's own, and are compared under their public paths wherever they are defined.
    """
    packages = _packages(tree)
    modules = [name.replace("-", "_") for name in packages if name != "amesh"]
    _start_package(tree, folder, packages, "")
    declarations = ""
    for name, package in packages.items():
        module = name.replace("-", "_")
        copy = folder / ("src" if name == "amesh" else f"{module}/src")
        shutil.copytree(Path(package["manifest_path"]).with_name("src"), copy)
        for path in copy.rglob("*.rs"):
            text = path.read_text()
            if name != "amesh":
                text = re.sub(r"\bcrate::", f"crate::{module}::", text)
            path.write_text(re.sub(rf"(?<![:\w])({'|'.join(modules)})\b", r"crate::\1", text))
        if name != "amesh":
            declarations += f'#[path = "../{module}/src/lib.rs"]\nmod {module};\n'
    with (folder / "src/lib.rs").open("a") as lib:
        lib.write(declarations)

    features = {"default": [], **packages["amesh"]["features"]}
    with (folder / "Cargo.toml").open("a") as manifest:
        manifest.write('[lib]\nname = "amesh"\n[features]\n')
        for name, enables in features.items():
            # No dependency is optional here, and the workspace's crates share these features.
            kept = (it.replace("?", "") for it in enables if not it.startswith("dep:"))
            outside = [it for it in kept if it.split("/")[0] not in packages]
            manifest.write(f"{name} = {json.dumps(outside)}\n")


def write_examples(released: Path, current: Path, folder: Path) -> int:
    """Writes the examples and doc examples of `released` as users of `current`, and counts them."""
    amesh = f'amesh = {{ path = {json.dumps(str(current))}, features = ["testkit"] }}\n'
    _start_package(current, folder, _packages(released), amesh)
    examples = folder / "examples"
    shutil.copytree(released / "examples", examples)
    for path in sorted((released / "src").rglob("*.rs")):
        stem = "_".join(path.relative_to(released).with_suffix("").parts)
        for number, program in enumerate(_doc_examples(path.read_text())):
            (examples / f"{stem}_{number}.rs").write_text(program)
    return len(list(examples.iterdir()))


def _doc_examples(source: str) -> Iterator[str]:
    """Each doc example as a whole program, completed as rustdoc would."""
    docs = "\n".join(re.findall(r"^\s*//[/!] ?(.*)$", source, re.MULTILINE))
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", docs, re.MULTILINE | re.DOTALL):
        code = re.sub(r"^\s*#( |$)", "", block, flags=re.MULTILINE)
        if kind not in ("", "rust", "no_run"):
            continue
        if "fn main" in code:
            yield code
        elif code.rstrip().endswith("(())"):
            yield f"fn main() -> Result<(), impl std::fmt::Debug> {{\n{code}}}\n"
        else:
            yield f"fn main() {{\n{code}}}\n"


def _packages(tree: Path) -> dict[str, Package]:
    """`amesh`, and the crates of its workspace that it depends on."""
    command = ["cargo", "metadata", "--no-deps", "--format-version=1"]
    members = json.loads(subprocess.check_output(command, cwd=tree))["packages"]
    by_name = {package["name"]: package for package in members}
    used = ["amesh"]
    for name in used:
        local = (
            it["name"] for it in by_name[name]["dependencies"] if "path" in it and not it["kind"]
        )
        used += [each for each in local if each not in used]
    return {name: by_name[name] for name in used}


def _start_package(tree: Path, folder: Path, packages: dict[str, Package], more: str) -> None:
    """Writes a manifest with every outside dependency of `packages`, locked as in `tree`."""
    outside: dict[str, list[Package]] = {}
    for package in packages.values():
        for dependency in package["dependencies"]:
            if "path" not in dependency and not dependency["kind"]:
                outside.setdefault(dependency["name"], []).append(dependency)
    version, edition = packages["amesh"]["version"], packages["amesh"]["edition"]
    manifest = (
        f'[workspace]\n[package]\nname = "{folder.name}"\nversion = "{version}"\n'
        f'edition = "{edition}"\nautobins = false\n[dependencies]\n{more}'
    )
    for name, uses in outside.items():
        features = json.dumps(sorted({feature for use in uses for feature in use["features"]}))
        defaults = json.dumps(any(use["uses_default_features"] for use in uses))
        manifest += (
            f'{name} = {{ version = "{uses[0]["req"]}", default-features = {defaults}, '
            f"features = {features} }}\n"
        )
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "Cargo.toml").write_text(manifest)
    shutil.copy(tree / "Cargo.lock", folder)
