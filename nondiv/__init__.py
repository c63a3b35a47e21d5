"""Certified adaptive finite elements for elliptic equations in nondivergence form."""

from nondiv import stack

stack.start()

from nondiv import gallery
from nondiv.adapting import adapt
from nondiv.control import BellmanProblem, Control, ControlSet
from nondiv.cordes import Cordes
from nondiv.errors import (
    ConvergenceError,
    CordesError,
    DomainError,
    InputError,
    MemoryLimitError,
    NondivError,
    OutputError,
    SolverError,
)
from nondiv.estimate import Errors
from nondiv.geometry.disk import Disk
from nondiv.geometry.domain import Domain
from nondiv.geometry.files import read_mesh
from nondiv.geometry.grid import Grid
from nondiv.geometry.polygon import Polygon
from nondiv.marking import Doerfler, Maximum, Uniform
from nondiv.methods.bfs import BFS
from nondiv.methods.gradient import Gradient
from nondiv.methods.interior_penalty import InteriorPenalty
from nondiv.methods.mixed import Mixed
from nondiv.output.plots import plot_history
from nondiv.output.records import read_history
from nondiv.output.running import run
from nondiv.output.table import Table, echo
from nondiv.problem import Problem
from nondiv.solution import Level, Result, Solution
from nondiv.solving import solve
from nondiv.version import __version__

__all__ = [
    "BFS",
    "BellmanProblem",
    "Control",
    "ControlSet",
    "ConvergenceError",
    "Cordes",
    "CordesError",
    "Disk",
    "Doerfler",
    "Domain",
    "DomainError",
    "Errors",
    "Gradient",
    "Grid",
    "InputError",
    "InteriorPenalty",
    "Level",
    "Maximum",
    "MemoryLimitError",
    "Mixed",
    "NondivError",
    "OutputError",
    "Polygon",
    "Problem",
    "Result",
    "Solution",
    "SolverError",
    "Table",
    "Uniform",
    "__version__",
    "adapt",
    "echo",
    "gallery",
    "plot_history",
    "read_history",
    "read_mesh",
    "run",
    "solve",
]
