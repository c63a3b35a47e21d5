"""Reading Gmsh, XDMF and VTU files into arrays, on one process.

meshio does the parsing. It trusts its input and refuses some ordinary files, so each reader
first checks that the file is whole and then shows meshio only the parts that it needs.
"""

import contextlib
import io
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from nondiv.domains.files.cleaning import (
    MeshArrays,
    clean,
    refuse_other_solids,
)
from nondiv.domains.files.common import (
    AGAIN,
    Contents,
)
from nondiv.domains.files.msh import PARAMETRIC, read_gmsh
from nondiv.domains.files.vtu import read_vtu
from nondiv.domains.files.xdmf import read_xdmf
from nondiv.support.errors import DomainError

_FORMATS = "a Gmsh (.msh), XDMF (.xdmf) or VTU (.vtu) file"


def read_arrays(path: str | os.PathLike[str]) -> MeshArrays:
    """The mesh in a Gmsh (2.2 or 4.1), XDMF or VTU file, or a DomainError that says why not."""
    file = Path(path)
    try:
        reader = _reader_for(file)
        with _quiet(), _failures_explained():
            points, blocks = reader(file)
        return clean(points, blocks)
    except DomainError as error:
        raise _naming(file, str(error)) from error.__cause__
    except OSError as error:
        raise _naming(file, f"{error.strerror}; check the path and its permissions") from error


def _naming(file: Path, problem: str) -> DomainError:
    return DomainError(" ".join(f"Cannot read the mesh '{file}': {problem}.".splitlines()))


def _reader_for(file: Path) -> Callable[[Path], Contents]:
    readers = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".vtu": read_vtu}
    readers |= dict.fromkeys((".msh2", ".msh22", ".msh4", ".msh41"), read_gmsh)
    remedies = {".geo": "mesh it with gmsh -2 or -3 and give the .msh file"}
    remedies[".h5"] = "give the .xdmf file that belongs to it"
    extension = file.suffix.lower()
    if file.is_dir():
        raise DomainError(f"it is a directory; give the path of {_FORMATS}")
    if not file.is_file():
        raise DomainError(f"there is no such file in '{file.absolute().parent}'; check the path")
    if extension not in readers:
        cause = f"the extension '{file.suffix}' is unknown" if extension else "it has no extension"
        raise DomainError(f"{cause}; {remedies.get(extension, f'give {_FORMATS}')}")
    return readers[extension]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide meshio's remarks, and stop where older NumPy only warns of text that is no number."""
    with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", message="string or file could not be read")
        yield


@contextlib.contextmanager
def _failures_explained() -> Iterator[None]:
    """meshio meets bad input with whichever exception the next line of its code raises."""
    try:
        yield
    except (DomainError, ImportError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, KeyError):  # meshio's tables lack some of the curved solids
            refuse_other_solids(str(error))
        if str(error).startswith("parametric nodes"):
            raise DomainError(PARAMETRIC) from error
        detail = f"{type(error).__name__}: {error}".rstrip(": ")[:120]
        raise DomainError(
            f"it is damaged, truncated or of an unsupported kind ({detail}); {AGAIN}, "
            "for instance in Gmsh's format 4.1"
        ) from error
