#!/usr/bin/env bash
# Install megjax into .venv, and run the demo. Arguments go to `megjax demo`.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
install_megjax ""
exec "$VENV/bin/megjax" demo "$@"
