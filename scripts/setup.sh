#!/usr/bin/env bash
# Builds .venv with the best Python at hand. PYTHON names one outright.
set -euo pipefail
cd "$(dirname "$0")/.."

# gmsh needs the first four, even with no display; PyVista renders through OSMesa.
install_system_libraries() {
    command -v dpkg-query >/dev/null || return 0
    local missing=() as_root=()
    for package in libglu1-mesa libxcursor1 libxft2 libxinerama1 libosmesa6 libgl1 libgomp1 gcc libc6-dev; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed"* ]] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" -ne 0 ]; then
        as_root=(sudo -n)
        if ! sudo -n true 2>/dev/null; then
            echo "note: the FEniCSx reference and PyVista's renderer need: sudo apt-get install ${missing[*]}" >&2
            return 0
        fi
    fi
    echo "Installing system libraries: ${missing[*]}"
    "${as_root[@]}" apt-get update -qq || true  # one broken source need not matter
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

# Candidates are run, since a version manager's shim can be on PATH and still fail.
# The reference needs 3.12 or later; the pinned versions are for 3.13.
find_python() {
    local versions="${PYENV_ROOT:-$HOME/.pyenv}/versions"
    for minor in 13 12 14 11; do
        for candidate in "python3.$minor" python3 "$versions"/3."$minor"*/bin/python; do
            if "$candidate" -c "import sys, ensurepip; sys.exit(sys.version_info[:2] != (3, $minor))" 2>/dev/null; then
                echo "$candidate"
                return
            fi
        done
    done
    echo "error: ghostfem needs Python 3.11 or later with its venv module (python3-venv on Debian)" >&2
    return 1
}

install_system_libraries
if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    python=${PYTHON:-$(find_python)}
    echo "Building .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi
echo "Installing ghostfem and its dependencies; this takes a minute or two"
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[reference,dev]"
[ -x .venv/bin/mpiexec ] || echo "note: no FEniCSx reference here; it needs Linux x86_64 and Python 3.12 or later" >&2
