# Sourced by run and test. `prepare [EXTRAS]` builds .venv on first use, and again when
# pyproject.toml changes. Messages go to standard error, since standard output may carry frames.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${JNDENC_VENV:-$root/.venv}

prepare() {
  local extras=${1:-} stamp="$venv/installed-${1:-base}"
  cmp -s "$root/pyproject.toml" "$stamp" && return
  if [ ! -x "$venv/bin/pip" ]; then
    local python=${PYTHON:-python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
      echo "jndenc needs Python 3.11 or later; set PYTHON to one." >&2
      exit 1
    }
    "$python" -m venv "$venv" >&2
  fi
  echo "Installing jndenc into $venv; this happens once." >&2
  "$venv/bin/pip" install --quiet --disable-pip-version-check \
    --editable "$root${extras:+[$extras]}" >&2 </dev/null
  cp "$root/pyproject.toml" "$stamp"
}
