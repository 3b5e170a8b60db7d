#!/bin/sh
# Open3D's wheel links to system libraries that a minimal image lacks. Usage: $0 PYTHON
set -eu
packages="libgl1 libgomp1 libudev1 libusb-1.0-0 libx11-6"
"$1" -c "import open3d" 2>/dev/null && exit 0
[ "$(id -u)" = 0 ] && as_root="" || as_root="sudo"
if ! { $as_root apt-get update -qq && $as_root apt-get install -qq -y $packages; } >/dev/null; then
    echo "Open3D cannot load, so clouds will not work. Install these packages: $packages" >&2
fi
