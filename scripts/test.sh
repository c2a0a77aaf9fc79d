#!/usr/bin/env bash
# Install megjax into .venv, and run the quick tests, or with --all every test.
# Other arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
install_megjax "[test]"
cd "$ROOT"
exec "$VENV/bin/python" -m pytest -n auto --maxprocesses 4 --dist worksteal "$@"
