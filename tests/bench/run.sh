#!/usr/bin/env bash
# Runs the benchmarks, prints their table, and leaves bench.json and a chart in OUTPUT_FOLDER.
# Usage: [LIMPET_DIST=BUNDLE] [ROWS='hand-off …'] tests/bench/run.sh BINARY_FOLDER OUTPUT_FOLDER [--quick]
set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
bench=$1/limpet-bench
results=$2
shift 2
cluster=$here/../cluster/cluster.sh
export LIMPET_CLUSTER=bench-$$

install_restate() {
  if ! command -v npm >/dev/null || ! unshare --map-root-user --net ip link set lo up 2>/dev/null; then
    echo "Left out Restate, which needs npm, ip and network namespaces" >&2
    return
  fi
  export LIMPET_RESTATE=$here/../../.tools/restate
  mkdir -p "$LIMPET_RESTATE"
  cp "$here/restate/package.json" "$LIMPET_RESTATE"
  npm install --prefix "$LIMPET_RESTATE" --silent --ignore-scripts --no-audit --no-fund
}

# The peers take minutes to install and to start, so --quick has them only for the rows that ROWS names.
install_peers() {
  if [ "${1:-}" = --quick ] && [ -z "${ROWS:-}" ]; then return; fi
  if ! unshare --map-root-user --net --pid --fork --mount-proc ip link set lo up 2>/dev/null; then
    echo "Left out Ray Serve and Temporal, which need ip and network namespaces" >&2
    return
  fi
  "$here/../../tools/install.sh" peers
  export LIMPET_PEERS=$here/../../.tools/peers
}

# Every system gets one thread for the model, and reads it from the cache.
with_model() {
  "$here/../../tools/install.sh" models
  OMP_NUM_THREADS=1 HF_HUB_CACHE=$here/../../.tools/hub HF_HUB_OFFLINE=1 "$@"
}

on_cluster() {
  local obstacle
  if ! obstacle=$("$cluster" check); then
    echo "Left out the cluster's figures, because no cluster can run here: $obstacle" >&2
    return
  fi
  "$here/../../tools/install.sh" cluster helm
  trap '"$cluster" down' EXIT
  "$here/../cluster/try.sh" >/dev/null
  "$cluster" exec "$@"
  "$cluster" down
}

# The S3 server has fixed ports, so this row gets a network of its own.
with_s3() {
  if ! unshare --map-root-user --net ip link set lo up 2>/dev/null; then
    echo "Left out the transfers of files, which need ip and network namespaces" >&2
    return
  fi
  "$here/../../tools/install.sh" s3
  unshare --map-root-user --net sh -c 'ip link set lo up && exec "$@"' sh "$@"
}

mkdir -p "$results"
rm -f "$results/figures.jsonl"
all_rows='embedding stand-in models turns hand-off throughput cluster ocr placement fan-out recovery takeover memory
  files workspace large-values'
for row in ${ROWS:-$all_rows}; do
  case $row in
    throughput) install_restate ;;
    embedding | stand-in | models) install_peers "$@" ;;
  esac
  case $row in
    embedding) with_model "$bench" "$row" "$results" "$@" ;;
    cluster) on_cluster "$bench" "$row" "$results" "$@" ;;
    files) with_s3 "$bench" "$row" "$results" "$@" ;;
    *) "$bench" "$row" "$results" "$@" ;;
  esac
done
"$bench" report "$results"
echo "wrote $results/bench.json"
