# Sourced by the other scripts. PYTHON chooses the interpreter, and VENV the environment's folder.
# With LOWEST=1, each dependency is installed at its lower bound.
ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=${VENV:-$ROOT/.venv}

make_venv() {
  [ -x "$VENV/bin/pip" ] && return
  for python in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
    if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      "$python" -m venv "$VENV"
      return
    fi
  done
  echo "megjax needs Python 3.11 or newer. Install it, or name it in PYTHON." >&2
  return 1
}

lower_bounds() {
  "$VENV/bin/python" -c '
import sys, tomllib
for requirement in tomllib.load(sys.stdin.buffer)["project"]["dependencies"]:
    print(requirement.replace(">=", "=="))' <"$ROOT/pyproject.toml"
}

# The argument is a list of extras, such as "[test]". Nothing is done twice for one pyproject.toml.
install_megjax() {
  make_venv
  local stamp="$VENV/installed$1"
  cmp -s "$ROOT/pyproject.toml" "$stamp" && return
  echo "Installing megjax$1 into $VENV..." >&2
  if [ -n "${LOWEST:-}" ]; then lower_bounds; fi >"$VENV/constraints.txt"
  "$VENV/bin/pip" install --quiet --constraint "$VENV/constraints.txt" --editable "$ROOT$1" >&2
  cp "$ROOT/pyproject.toml" "$stamp"
}
