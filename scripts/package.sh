#!/usr/bin/env bash
# Builds a .deb and a tarball for this machine's kind of processor, into target/package.
#
# Usage: scripts/package.sh [--binary FILE] [--check]
#
#   --binary FILE  pack this amesh, and build nothing
#   --check        unpack both packages elsewhere, and run `amesh demo` from each
#
# It needs dpkg-dev and binutils. The .deb runs where glibc is as new as it is here.
set -euo pipefail
umask 022

binary='' check=false
while (($#)); do
  case $1 in
    --binary) binary=$(realpath -e "${2:?--binary needs a file}") && shift ;;
    --check) check=true ;;
    *) sed -n '2,/^set /s/^# \{0,1\}//p' "$0" >&2 && exit 2 ;;
  esac
  shift
done
for tool in dpkg-deb dpkg-shlibdeps strip; do
  command -v "$tool" >/dev/null || { echo "package.sh needs $tool" >&2; exit 2; }
done

cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
if [[ -z $binary ]]; then
  cargo build --locked --profile dist --bin amesh
  binary=$target/dist/amesh
fi
version=$("$binary" --version | cut -d' ' -f2)
architecture=$(dpkg --print-architecture)
deb=$target/package/amesh_${version}_$architecture.deb
folder=amesh-$version-$(uname -m)-linux
tarball=$target/package/$folder.tar.gz
mkdir -p "$target/package"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# stage FOLDER PREFIX ZSH_FOLDER fills FOLDER with the files that belong under PREFIX.
stage() {
  local to=$1 prefix=$2 zsh=$3
  install -D -s "$binary" "$to/bin/amesh"
  sed "s|/usr/local/bin/amesh|$prefix/bin/amesh|" config/amesh.service |
    put "$to/lib/systemd/system/amesh.service"
  put "$to/lib/sysusers.d/amesh.conf" <packaging/amesh.sysusers
  "$binary" completions bash | put "$to/share/bash-completion/completions/amesh"
  "$binary" completions zsh | put "$to/share/zsh/$zsh/_amesh"
  "$binary" completions fish | put "$to/share/fish/vendor_completions.d/amesh.fish"
  "$binary" man "$to/share/man/man1"
  gzip -9n "$to"/share/man/man1/*
  put "$to/share/doc/amesh/copyright" <LICENSE
  cp -r README.md README.zh-CN.md CONTRIBUTING.md LICENSE Dockerfile docs config examples "$to/share/doc/amesh"
}

put() {
  mkdir -p "$(dirname "$1")"
  cat >"$1"
}

stage "$scratch/$folder" /usr/local site-functions
tar --create --gzip --owner=0 --group=0 --sort=name --file "$tarball" -C "$scratch" "$folder"

root=$scratch/deb
stage "$root/usr" /usr vendor-completions
install -D -t "$root/DEBIAN" packaging/deb/*
# dpkg-shlibdeps works only beside a source package's control file, which may be empty.
put "$scratch/debian/control" </dev/null
libraries=$(cd "$scratch" && dpkg-shlibdeps -O "$root/usr/bin/amesh")
put "$root/DEBIAN/control" <<END
Package: amesh
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-The amesh project} <${DEBEMAIL:-root@localhost}>
Installed-Size: $(du -sk "$root/usr" | cut -f1)
Depends: ${libraries#*=}, passwd
Section: net
Priority: optional
Description: messaging node for organisations that share a CA but no broker
 Each organisation runs its own node. The nodes link to each other over mutual
 TLS, and carry the messages of FISCO BCOS SDKs, NATS clients and amesh clients.
END
(cd "$root" && find usr -type f -print0 | sort -z | xargs -0 md5sum) | put "$root/DEBIAN/md5sums"
dpkg-deb --root-owner-group --build "$root" "$deb" >/dev/null
printf '%s\n' "$deb" "$tarball"

if $check; then
  cd "$scratch"
  dpkg-deb --extract "$deb" from-deb
  mkdir -p from-tarball/usr/local
  tar --extract --file "$tarball" --strip-components 1 -C from-tarball/usr/local
  for prefix in from-deb/usr from-tarball/usr/local; do
    # The program that the unit would start.
    program=$(sed -n 's/^ExecStart=\([^ ]*\) .*/\1/p' "$prefix/lib/systemd/system/amesh.service")
    "${prefix%%/*}$program" demo >demo.log 2>&1 || { cat demo.log; exit 1; }
    zgrep -q 'private topic' "$prefix/share/man/man1/amesh-pub.1.gz"
    bash -c "source $prefix/share/bash-completion/completions/amesh && complete -p amesh" >/dev/null
    echo "ok: ${prefix%%/*}"
  done
fi
