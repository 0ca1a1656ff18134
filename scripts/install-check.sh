#!/usr/bin/env bash
# Installs amesh in each way that a user can, and runs `amesh demo` from outside the checkout.
#
# Usage: scripts/install-check.sh [--debug] [path] [git] [package]
#
#   --debug  build with the dev profile, which is much quicker
#   path     cargo install --path .
#   git      cargo install --git, from the last commit of this repository
#   package  cargo install from the archives of cargo package --workspace
#
# With no route named, all three are checked. They share one target folder, so the dependencies
# are built once.
set -euo pipefail

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$repo/target}
[[ $target == /* ]] || target=$PWD/$target
options=(--quiet --target-dir "$target")
routes=()
for argument in "$@"; do
  case $argument in
    --debug) options+=(--debug) ;;
    path | git | package) routes+=("$argument") ;;
    *)
      echo "usage: $0 [--debug] [path] [git] [package]" >&2
      exit 2
      ;;
  esac
done
((${#routes[@]})) || routes=(path git package)

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

install_from_path() {
  cargo install "${options[@]}" --locked --root "$1" --path "$repo"
}

install_from_git() {
  cargo install "${options[@]}" --locked --root "$1" \
    --git "file://$repo" --rev "$(git -C "$repo" rev-parse HEAD)" amesh
}

# Builds from the archives alone, so that a file left out of one breaks the build.
install_from_package() {
  cargo package --quiet --workspace --locked --allow-dirty --no-verify \
    --manifest-path "$repo/Cargo.toml" --target-dir "$scratch/packaging"
  local archive name patches=()
  for archive in "$scratch"/packaging/package/*.crate; do
    name=$(basename "$archive")
    name=${name%-[0-9]*}
    mkdir -p "$scratch/crates/$name"
    tar -xzmf "$archive" -C "$scratch/crates/$name" --strip-components 1
    # The unpacked libraries stand in for their published versions.
    [[ $name == amesh ]] ||
      patches+=(--config "patch.crates-io.$name.path='$scratch/crates/$name'")
  done
  # Record the stand-ins in the packaged lock file, and change nothing else in it.
  cargo update --quiet --workspace "${patches[@]}" --manifest-path "$scratch/crates/amesh/Cargo.toml"
  cargo install "${options[@]}" --locked --root "$1" "${patches[@]}" --path "$scratch/crates/amesh"
}

for route in "${routes[@]}"; do
  echo "== $route"
  root=$scratch/$route
  PATH=$root/bin:$PATH "install_from_$route" "$root"
  "$root/bin/amesh" --version
  if ! "$root/bin/amesh" demo >"$root/demo.log" 2>&1; then
    cat "$root/demo.log"
    echo "FAILED: amesh demo, installed from $route" >&2
    exit 1
  fi
  echo "ok: amesh demo passed"
done
