#!/bin/sh
# Installs the last commit as a wheel and from a git URL, and runs the demo outside the checkout.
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
for package in wheels/*.whl "git+file://$checkout"; do
    echo "== $package"
    venv/bin/pip install --quiet "$package"
    venv/bin/vil demo
    venv/bin/python -c "import json; assert json.load(open('out/demo/summary.json'))['map_error']['rmse'] < 0.05"
    venv/bin/vil inspect out/demo/flight --calib euroc --config euroc >/dev/null
    venv/bin/pip uninstall --quiet --yes vil_localizer
    rm -rf out
done
