#!/usr/bin/env bash
# Starts the test cluster with Limpet installed, for manual testing. Running it again upgrades the release.
# Usage: [LIMPET_DIST=FOLDER] [LIMPET_CLUSTER=NAME] tests/cluster/try.sh
set -euo pipefail

cluster=$(dirname "$0")/cluster.sh
dist=${LIMPET_DIST:-$(dirname "$0")/../../dist}

if [ ! -e "$dist/values-offline.yaml" ]; then
  echo "error: there is no bundle in $dist; run: make dist" >&2
  exit 1
fi
dist=$(cd "$dist" && pwd)

"$cluster" exec true 2>/dev/null || "$cluster" up
"$cluster" load "$dist"/images/*.tar
"$cluster" exec helm upgrade --install limpet "$dist"/limpet-*.tgz --values "$dist/values-offline.yaml" \
  --namespace limpet-system --create-namespace --wait --timeout 3m >/dev/null

command=${LIMPET_CLUSTER:+LIMPET_CLUSTER=$LIMPET_CLUSTER }$cluster
cat <<USAGE
Limpet is running on the nodes cpu-a, gpu-a (two stand-in A100s) and gpu-b (two stand-in T4s).
Nothing can be pulled there: give pools the image limpet.test/worker:1, which has Python and a shell.

Open a shell in which kubectl, helm and kubectl limpet reach the cluster:
  $command exec env PATH="$dist:\$PWD/.tools/bin:\$PATH" bash

Cut a node's power, and bring it back:
  $command power-off gpu-a
  $command power-on gpu-a

Remove the cluster:
  $command down
USAGE
