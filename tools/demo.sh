#!/usr/bin/env bash
# Runs examples/search, or a stand-in if its model is unavailable. Run `tools/install.sh demo` first.
# Usage: tools/demo.sh PATH-OF-kubectl-limpet
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
plugin=${1:?usage: tools/demo.sh PATH-OF-kubectl-limpet}
example=$root/examples/search
search_bin=$root/.tools/search/bin
model=Xenova/all-MiniLM-L6-v2
export PATH=$root/.tools/bin:$PATH

run_stand_in() {
  printf '%s\n\n' "$1, so this runs examples/warm-model, whose model is a stand-in." >&2
  exec "$plugin" run --local -f "$root/examples/warm-model"
}

[ -x "$search_bin/python3" ] || run_stand_in "The Python packages of examples/search are not installed"
echo "Two searches by meaning, with $model. The first demo downloads that model (90 MB)." >&2
"$search_bin/python3" "$example/download.py" "$model" >/dev/null || run_stand_in "The model hub cannot be reached"
echo >&2

# Run offline, so that the cold start measures loading the model, and not checking the hub for a newer one.
runs=$(PATH=$search_bin:$PATH HF_HUB_OFFLINE=1 "$plugin" run --local -f "$example" -p "model=$model" -o json)
echo >&2
"$search_bin/python3" "$example/summary.py" <<<"$runs"
