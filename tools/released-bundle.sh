#!/usr/bin/env bash
# Builds the bundle of a released commit, with debug binaries, and prints its directory in the tools' cache.
# Usage: tools/released-bundle.sh COMMIT
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
cache=${LIMPET_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/limpet}

fail() { echo "error: $*" >&2; exit 1; }

[ $# = 1 ] || fail "usage: $0 COMMIT"
commit=$1
bundle=$cache/released-$commit
checkout=$cache/released-$commit-source

build() {
  local target
  git -C "$root" cat-file -e "$commit^{commit}" || fail "this clone lacks $commit; run: git fetch --unshallow"
  mkdir -p "$checkout/.tools/bin"
  git -C "$root" archive "$commit" | tar -x -C "$checkout"
  "$root/tools/install.sh" rust nats helm
  ln -sf "$root"/.tools/bin/{helm,nats-server} "$checkout/.tools/bin/"

  target=$(rustc -vV | sed -n 's/^host: //p')
  cd "$checkout"
  RUSTFLAGS='-C target-feature=+crt-static' \
    cargo build --workspace --locked --target "$target" --target-dir "$checkout/target"
  strip "target/$target"/debug/{limpet-operator,limpet-agent,kubectl-limpet}
  DIST=$bundle tools/dist.sh "target/$target/debug"
  rm -rf "$checkout"
}

if [ ! -e "$bundle/values-offline.yaml" ]; then build >&2; fi
echo "$bundle"
