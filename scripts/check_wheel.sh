#!/usr/bin/env bash
# Builds the wheel from the source distribution, and runs the main job from it outside the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
python=$PWD/.venv/bin/python
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"$python" -m build --outdir "$scratch/dist" >"$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
"$python" -m pip install -q --no-deps --target "$scratch/site" "$scratch"/dist/*.whl
cd "$scratch"
export PYTHONPATH=$scratch/site
"$python" -c 'import nondiv, sys; sys.exit(not nondiv.__file__.startswith(sys.argv[1]))' "$scratch"
"$python" site/bin/nondiv run experiment2 --tol 5e-2 --out results
test -s results/history.csv -a -s results/u.png
