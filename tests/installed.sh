#!/usr/bin/env bash
# Install a built wheel, then the committed tree by its git URL, and run the sample job outside the checkout.
set -euo pipefail
python=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
project=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$python" -m build --outdir dist "$project" >build.log 2>&1 || { cat build.log; exit 1; }
"$python" -m venv venv
cp "$project/data/pacific_winds.nc" .
for source in dist/*.whl "git+file://$project"; do
  venv/bin/pip install --quiet "$source"
  venv/bin/lenkf assimilate pacific_winds.nc -o winds.nc --overwrite --workers 2 --holdout 0.3 --quiet
  venv/bin/lenkf report winds.nc -o winds.html --overwrite
  venv/bin/python -c "import xarray; assert xarray.open_dataset('winds.nc').overall_holdout_rmse[0] < 0.8"
  venv/bin/pip uninstall --quiet --yes lenkf-dist
done
