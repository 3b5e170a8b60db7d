#!/bin/sh
# Installs the last commit as a wheel and from a git URL, and runs each outside the checkout.
# Usage: $0 PYTHON
set -eu
checkout=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$checkout" source
"$1" -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source
venv/bin/pip install --quiet wheels/*.whl
venv/bin/vil demo
venv/bin/python -c "import json; assert json.load(open('out/demo/summary.json'))['map_error']['rmse'] < 0.05"
venv/bin/pip uninstall --quiet --yes vil_localizer
venv/bin/pip install --quiet "git+file://$checkout"
venv/bin/vil --version
venv/bin/vil inspect out/demo/flight --calib euroc --config euroc >/dev/null
