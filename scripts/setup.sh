#!/usr/bin/env bash
# Makes .venv, and installs nondiv into it with PyVista and the given extra.
# Set PYTHON to choose the interpreter.
set -euo pipefail
cd "$(dirname "$0")/.."
extra=$1

recent='import sys; sys.exit(sys.version_info < (3, 12))'
has_dolfinx='
from mpi4py import MPI
import sys, dolfinx, numpy
from petsc4py import PETSc
sys.exit(not dolfinx.__version__.startswith("0.11") or PETSc.ScalarType != numpy.float64)'

candidates() {
  if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
  # Inside a conda environment its own Python comes first. pyenv's shims may fail.
  type -aP python3 python python3.12 python3.13 python3.14 | grep -vF "$PWD/.venv/" || true
  ls -d "${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}"/versions/3.*/bin/python3 2>/dev/null || true
}

first_that() {
  local python
  while read -r python; do
    if "$python" -c "$recent" 2>/dev/null && "$python" -c "$1" >/dev/null 2>&1 </dev/null; then
      echo "$python"
      return
    fi
  done < <(candidates)
  return 1
}

# Installs Debian packages where that needs no password, as in a container; else names them.
system_packages() {
  if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    echo "Installing system packages: $*"
    apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
  else
    echo "Missing system packages. On Debian or Ubuntu: sudo apt-get install $*" >&2
    return 1
  fi
}

if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
  if python=$(first_that "$has_dolfinx"); then
    echo "Using the DOLFINx of $python"
    "$python" -m venv --clear --system-site-packages .venv
  elif [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "There is no DOLFINx wheel for this machine. Run: conda env create -f environment.yml;" \
      "conda activate nondiv; and then make again." >&2
    exit 1
  elif libc=$(getconf GNU_LIBC_VERSION 2>/dev/null || echo "another C library") &&
    ! { [[ $libc = glibc* ]] && printf '%s\n' "glibc 2.34" "$libc" | sort -CV; }; then
    echo "The DOLFINx wheel needs glibc 2.34 or newer, and this machine has $libc." \
      "Use conda or Docker: see docs/installing.md." >&2
    exit 1
  else
    usable='import ensurepip, os, sys, sysconfig
sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))'
    python=$(first_that "$usable") || {
      system_packages python3-venv python3-dev || true
      python=$(first_that "$usable")
    } || {
      echo "Found no Python 3.12 or newer with venv and headers. Install one, or set PYTHON." >&2
      exit 1
    }
    "$python" -m venv --clear .venv
  fi
fi

# DOLFINx compiles forms when it runs.
command -v cc >/dev/null || system_packages gcc libc6-dev

if grep -q 'include-system-site-packages = true' .venv/pyvenv.cfg; then
  # No pins: they would replace the NumPy and mpi4py that this DOLFINx was built against.
  .venv/bin/python -m pip install -q -e ".[pyvista,$extra]"
else
  .venv/bin/python -m pip install -q -c constraints.txt -e ".[fenicsx,pyvista,$extra]"
fi

if [ "$extra" = test ] && ! .venv/bin/python -c 'import ctypes, gmsh; ctypes.CDLL("libOSMesa.so.8")' 2>/dev/null; then
  system_packages libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 libosmesa6 ||
    echo "Tests that need Gmsh or OpenGL will be skipped." >&2
fi
