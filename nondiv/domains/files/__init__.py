"""Reading mesh files into arrays, on one process.

Each reader gives the `Contents` of a file, and `clean` makes them canonical.
"""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from nondiv.domains.files.cleaning import MeshArrays, clean
from nondiv.domains.files.common import AGAIN
from nondiv.domains.files.msh import read_gmsh
from nondiv.domains.files.other_formats import meshio_format, read_with_meshio
from nondiv.domains.files.shapes import Contents
from nondiv.domains.files.vtk_formats import read_legacy_vtk, read_vtu
from nondiv.domains.files.xdmf import read_xdmf
from nondiv.support.errors import DomainError

_FORMATS = "a Gmsh (.msh), XDMF (.xdmf) or VTK (.vtu, .vtk) file, or another that meshio reads"
_READERS = {
    **dict.fromkeys((".msh", ".msh2", ".msh22", ".msh4", ".msh40", ".msh41"), read_gmsh),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    ".vtu": read_vtu,
    ".vtk": read_legacy_vtk,
}
_REMEDIES = {
    ".geo": "mesh it with gmsh -2 or -3 and give the .msh file",
    ".h5": "give the .xdmf file that belongs to it",
}


def read_arrays(path: str | os.PathLike[str]) -> MeshArrays:
    """The mesh in a file, or a DomainError that says why not."""
    file = Path(path)
    try:
        reader = _reader_for(file)
        with _failures_explained():
            contents = reader(file)
        return clean(contents)
    except DomainError as error:
        raise _naming(file, str(error)) from error.__cause__
    except OSError as error:
        raise _naming(file, f"{error.strerror}; check the path and its permissions") from error


def _naming(file: Path, problem: str) -> DomainError:
    return DomainError(" ".join(f"Cannot read the mesh '{file}': {problem}.".splitlines()))


def _reader_for(file: Path) -> Callable[[Path], Contents]:
    extension = file.suffix.lower()
    if file.is_dir():
        raise DomainError(f"it is a directory; give the path of {_FORMATS}")
    if not file.is_file():
        raise DomainError(f"there is no such file in '{file.absolute().parent}'; check the path")
    if extension in _READERS:
        return _READERS[extension]
    if name := meshio_format(file):
        return partial(read_with_meshio, name=name)
    cause = f"the extension '{file.suffix}' is unknown" if extension else "it has no extension"
    raise DomainError(f"{cause}; {_REMEDIES.get(extension, f'give {_FORMATS}')}")


@contextlib.contextmanager
def _failures_explained() -> Iterator[None]:
    """One line for what no reader foresaw. That does not show the file to be at fault."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Older NumPy only warns of text that is no number.
            warnings.filterwarnings("error", message="string or file could not be read")
            yield
    except (DomainError, ImportError, PermissionError):
        raise
    except Exception as error:
        detail = f"{type(error).__name__}: {error}".rstrip(": ")[:120]
        raise DomainError(
            f"reading it failed ({detail}); {AGAIN}, for instance in Gmsh's format 4.1"
        ) from error
