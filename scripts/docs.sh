#!/usr/bin/env bash
# Install megjax into .venv, and build the manual into build/site. Any warning is an error.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
install_megjax "[docs]"
cd "$ROOT"
"$VENV/bin/python" -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
echo "Open $ROOT/build/site/index.html"
