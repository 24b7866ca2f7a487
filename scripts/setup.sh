#!/usr/bin/env bash
# scripts/setup.sh              builds .venv by pip alone, with the best Python at hand. PYTHON names one outright.
# scripts/setup.sh reference    builds it on FEniCSx's own build, or failing that adds the `reference` extra.
#                               Getting neither is an error only if CI is set.
set -euo pipefail
cd "$(dirname "$0")/.."
# An active .venv may be replaced, so its Python must not be the one that builds it.
PATH=${PATH//"$PWD/.venv/bin:"/}

# The solver needs none of these, so a library that cannot be had is only noted.
install_system_libraries() {
    local user=$1
    shift
    command -v dpkg-query >/dev/null || return 0
    local missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed"* ]] || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    local note="note: $user needs: sudo apt-get install ${missing[*]}"
    if [ "$(id -u)" -ne 0 ]; then
        as_root=(sudo -n)
        if ! sudo -n true 2>/dev/null; then
            echo "$note" >&2
            return 0
        fi
    fi
    echo "Installing system libraries: ${missing[*]}"
    "${as_root[@]}" apt-get update -qq || true  # one broken source need not matter
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null ||
        echo "$note" >&2
}

# Candidates are run, since a version manager's shim can be on PATH and still fail.
# The `reference` extra needs 3.12 or later; the pinned versions are for 3.13.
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

install_ghostfem() {
    install_system_libraries "PyVista's renderer" libosmesa6 libgl1 libgomp1
    if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
        python=${PYTHON:-$(find_python)}
        echo "Building .venv with $("$python" --version)"
        "$python" -m venv --clear .venv
    fi
    echo "Installing ghostfem and its dependencies; this takes a minute or two"
    .venv/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
    # An editable install has no bytecode, and where Python may not write any, each command would compile it all.
    .venv/bin/python -m compileall -q ghostfem
    touch .venv/.ready
}

install_reference_extra() {
    # pip also succeeds on a platform for which the extra leaves dolfinx out.
    .venv/bin/python -m pip install --quiet --constraint constraints.txt \
        --only-binary dolfinx-solver-real,gmsh --editable ".[reference]" && [ -x .venv/bin/mpiexec ] &&
        install_system_libraries "gmsh" libglu1-mesa libxcursor1 libxft2 libxinerama1  # even with no display
}

install_with_reference() {
    local python has_own_build=true
    python=${PYTHON:-$(find_python)}
    rm -f .venv/.reference
    bash scripts/fenicsx_venv.sh .venv "$python" || has_own_build=false
    $has_own_build || echo "note: FEniCSx's own build could not be installed. Trying the wheel, which has no hypre." >&2
    install_ghostfem
    if $has_own_build || install_reference_extra; then
        install_system_libraries "FEniCSx's form compiler" gcc libc6-dev
        touch .venv/.reference
        return
    fi
    local reason="no FEniCSx reference here; see docs/reference-solver.md for what it needs"
    if [ -n "${CI:-}" ]; then
        echo "error: $reason" >&2
        return 1
    fi
    echo "note: $reason. All else works, and the tests that need it are skipped." >&2
}

case ${1:-} in
    "") install_ghostfem ;;
    reference) install_with_reference ;;
    *) echo "usage: scripts/setup.sh [reference]" >&2 && exit 2 ;;
esac
