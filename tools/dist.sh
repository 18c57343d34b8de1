#!/usr/bin/env bash
# Assembles the offline bundle: the kubectl plugin with nats-server, the chart, its images and values that name them.
# Usage: [DIST=FOLDER] tools/dist.sh BINARY_FOLDER
set -euo pipefail
umask 022

root=$(cd "$(dirname "$0")/.." && pwd)
dist=${DIST:-$root/dist}
chart=$root/charts/limpet
helm=$root/.tools/bin/helm
nats_server=$root/.tools/bin/nats-server

fail() { echo "error: $*" >&2; exit 1; }
image() { python3 "$root/tools/image.py" --user 65532:65532 "$@"; }
chart_field() { sed -nE "s/^$1: *\"?([^\"]*)\"?$/\1/p" "$chart/Chart.yaml"; }

# Fails unless the program is statically linked. Limpet's images hold no libraries, and the agent is copied into
# users' images, whose libraries are unknown.
require_static() {
  if [ ! -f "$1" ] || [ ! -x "$1" ]; then fail "there is no program at $1"; fi
  if [[ $(ldd "$1" 2>/dev/null) == *' => '* ]]; then fail "$1 is not statically linked"; fi
}

# Fails unless DIST is absent, empty or an earlier bundle. It is about to be replaced, so a typo must not delete files.
require_replaceable() {
  if [ -e "$dist" ] && [ -n "$(ls -A "$dist")" ] && [ ! -e "$dist/values-offline.yaml" ]; then
    fail "$dist exists and is not an earlier bundle; remove it or set DIST to another folder"
  fi
}

[ $# = 1 ] || fail "usage: [DIST=FOLDER] $0 BINARY_FOLDER"
binaries=$1
if [ ! -x "$helm" ] || [ ! -x "$nats_server" ]; then fail "tools are missing; run: tools/install.sh helm nats"; fi
for program in "$binaries"/{limpet-operator,limpet-agent,kubectl-limpet} "$nats_server"; do
  require_static "$program"
done
require_replaceable

version=$(sed -nE '/^\[workspace\.package\]/,/^\[/ s/^version *= *"(.*)"/\1/p' "$root/Cargo.toml")
for field in version appVersion; do
  [ "$(chart_field $field)" = "$version" ] ||
    fail "Chart.yaml has $field '$(chart_field $field)', but the version in Cargo.toml is '$version'"
done
nats_version=$("$nats_server" --version)
nats_version=${nats_version##* v}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
bundle=$work/bundle
mkdir -p "$bundle/images"

# The local mode looks for nats-server beside the plugin.
install "$binaries/kubectl-limpet" "$nats_server" "$bundle"
cp "$chart/values-ha.yaml" "$bundle"
"$helm" package "$chart" --destination "$bundle" >/dev/null

# The hash gives a changed build a new tag, so that an upgrade rolls it out.
install -D -t "$work/limpet" "$binaries"/{limpet-operator,limpet-agent}
limpet_image=$(image "$work/limpet" "$bundle/images/limpet.tar" \
  --name "limpet.local/limpet:$version" --append-hash --entrypoint /limpet-operator)

install -D -t "$work/nats/bin" "$nats_server"
nats_image=$(image "$work/nats" "$bundle/images/nats.tar" \
  --name "limpet.local/nats:$nats_version" --entrypoint /bin/nats-server --env PATH=/bin)

cat >"$bundle/values-offline.yaml" <<VALUES
# Names the images in images/. Load them into every node, then:
#   helm install limpet limpet-$version.tgz --values values-offline.yaml
image:
  repository: ${limpet_image%:*}
  tag: ${limpet_image##*:}
nats:
  image: $nats_image
VALUES

rm -rf "$dist"
mkdir -p "$(dirname "$dist")"
mv "$bundle" "$dist"
echo "wrote $dist, with the images $limpet_image and $nats_image"
