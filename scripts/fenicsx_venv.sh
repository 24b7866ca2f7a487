#!/usr/bin/env bash
# scripts/fenicsx_venv.sh FOLDER PYTHON
#
# Makes FOLDER a virtual environment that holds FEniCSx's own build, with mpiexec, and is ready for pip.
# conda-forge's packages go to FOLDER/fenicsx. PYTHON, from outside FOLDER, only runs the installer, so no conda is needed.
# An environment that is already in FOLDER is replaced only once the new build has run on two ranks.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$1"
venv=$(cd "$1" && pwd)
python=$2
prefix=$venv/fenicsx
wanted=$scripts/../conda-forge.txt
installed=$prefix/conda-forge.txt

if cmp -s "$wanted" "$installed" && [ -x "$venv/bin/mpiexec" ]; then exit 0; fi
echo "Installing FEniCSx from conda-forge; this downloads about 450 MB"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"; [ -f "$installed" ] || rm -rf "$prefix"' EXIT

install_with_rattler() {
    "$python" -m venv "$scratch" &&
        "$scratch/bin/python" -m pip install --quiet --only-binary :all: py-rattler==0.28.0 &&
        "$scratch/bin/python" "$scripts/conda_install.py" "$wanted" "$prefix"
}

# It obeys a site's own settings for conda, such as a mirror.
install_with_micromamba() {
    command -v micromamba >/dev/null &&
        micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge --file "$wanted"
}

rm -rf "$prefix"
install_with_rattler || { rm -rf "$prefix" && install_with_micromamba; }
MPIEXEC_TIMEOUT=300 "$prefix/bin/mpiexec" -n 2 "$prefix/bin/python" -I -c "import dolfinx.fem.petsc, gmsh" </dev/null
# Where Python may not write bytecode later, each command would compile these again. Some test data do not compile.
"$prefix/bin/python" -m compileall -qq -j 0 -x '/tests?/' "$prefix"/lib/python3.?? || true

rm -rf "${venv:?}"/{bin,include,lib,lib64,share,pyvenv.cfg,.ready}
"$prefix/bin/python" -m venv "$venv"
# Unlike --system-site-packages, this leaves out the user's own packages, which may be built for another MPI.
packages="import sysconfig; print(sysconfig.get_path('purelib'))"
"$prefix/bin/python" -c "$packages" >"$("$venv/bin/python" -c "$packages")/fenicsx.pth"
# mpiexec looks for its proxy beside itself.
ln -s ../fenicsx/bin/{mpiexec,hydra_pmi_proxy} "$venv/bin"
cp "$wanted" "$installed"
