"""The command `nondiv`."""

import argparse
import inspect
import logging
import os
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI

from nondiv import gallery
from nondiv.domains.boundary.in_2d import Corners
from nondiv.domains.domain import Domain
from nondiv.domains.from_file import read_mesh
from nondiv.equations.problems import Statement
from nondiv.loops.adaptive import MAX_DOFS, adapt
from nondiv.loops.enclosing import Enclosure, enclose
from nondiv.methods.parts.scheme import Scheme
from nondiv.output.records import RECORD, read_record
from nondiv.output.running import MARKINGS, METHODS, inherited, run
from nondiv.output.table import Table, echo
from nondiv.support.errors import InputError, NondivError, OutputError
from nondiv.support.limits import failed_allocation
from nondiv.support.parallel import together
from nondiv.support.process import complain, discard, handle_signals
from nondiv.support.source import names_in
from nondiv.support.types import Record
from nondiv.version import __version__

_UNKNOWNS_WITHOUT_TOL = 100_000
_EXAMPLES = """examples:
  nondiv run experiment2 --tol 1e-2
  nondiv run experiment1 --method bfs --marking uniform --max-dofs 2e4
  mpirun -n 2 nondiv run mine.py --mesh part.msh --tol 1e-3 --out results/part
  nondiv run experiment1 --petsc pc_type=lu --petsc ksp_view

exit status: 0 done, 1 tolerance not met, 2 bad input or a failure, 130 or 143 interrupted"""


def _print[T](write: Callable[[T], None], value: T) -> None:
    """Write to standard output, and fail on all ranks if that cannot be done. Collective."""
    with together(MPI.COMM_WORLD):
        try:
            write(value)
        except OSError as error:
            discard(sys.stdout)
            raise OutputError(f"Cannot write to standard output: {error.strerror}.") from None


_say = partial(_print, echo)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: object = None) -> None:
        _say(message.rstrip("\n"))


def _parser() -> _Parser:
    parser = _Parser(prog="nondiv", description="Solve A:D²u = f adaptively, with an error bound.")
    parser.add_argument("--version", action="version", version=f"nondiv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the named problems")
    command = commands.add_parser(
        "run",
        help="solve a problem adaptively",
        description="Solve a problem adaptively, and print one row a level.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = command.add_argument
    add(
        "problem",
        metavar="NAME_OR_FILE.py",
        help="a name from `nondiv list`, or a file that defines `problem`",
    )
    add("--mesh", metavar="FILE", help="solve on this Gmsh, XDMF or VTU mesh")
    add(
        "--corners",
        metavar="WHICH",
        help='of a 2D mesh: auto (default), all, none, or "x,y x,y ..."',
    )
    add = command.add_argument_group("method").add_argument
    add("--method", choices=METHODS, help="default: auto; gradient if it is given settings")
    add("--degree", type=int, help="polynomial degree (default: 3; for mixed 2)")
    add(
        "--formulation",
        choices=("ls", "ns", "energy"),
        help="default: ls, and ns for Bellman problems",
    )
    add("--lam", type=float, help="the parameter λ of gradient and mixed (default: 1)")
    add(
        "--petsc",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="a PETSc option; -name value works too",
    )
    add = command.add_argument_group("refinement").add_argument
    add("--tol", type=float, help="stop when the error bound is at most this")
    add("--value-tol", type=float, help="stop when the estimate of max |u − u_h| is at most this")
    add("--enclose", metavar="X,Y", help="find an interval that holds u there, of the radius --tol")
    add(
        "--max-dofs",
        type=float,
        metavar="N",
        help=f"most unknowns (default: {MAX_DOFS} with a tolerance, else {_UNKNOWNS_WITHOUT_TOL})",
    )
    add("--marking", choices=MARKINGS, help="default: doerfler")
    add("--theta", type=float, help="the marking's θ in (0, 1] (default: 0.6; for maximum 0.5)")
    add = command.add_argument_group("output").add_argument
    add("--out", metavar="DIR", help="write the history, the solution and figures here")
    add("--resume", action="store_true", help="go on from the last mesh in DIR, with its settings")
    add("--overwrite", action="store_true", help="replace an earlier run in DIR")
    add("--no-figures", action="store_true", help="write the numbers alone")
    add("-v", "--verbose", action="store_true", help="log decisions and progress")
    return parser


def _is_petsc_flag(word: str) -> bool:
    return word[:1] == "-" and word[1:2].isalpha() and "_" in word


def _with_petsc_flags(words: Sequence[str]) -> list[str]:
    """Rewrite PETSc's own spelling, -name [value], as --petsc name[=value]."""
    result: list[str] = []
    for before, word in zip(["", *words], words):
        if before == "--enclose":  # A point may start with a minus sign.
            result[-1] += f"={word}"
        elif _is_petsc_flag(word):
            result += ["--petsc", word[1:]]
        elif _is_petsc_flag(before) and not (word[:1] == "-" and word.lstrip("-")[:1].isalpha()):
            result[-1] += f"={word}"
        else:
            result.append(word)
    return result


def _corners(text: str) -> Corners:
    if text in ("auto", "all"):
        return text
    return [] if text == "none" else [point.split(",") for point in text.split()]


def _from_file(path: Path, domain: Domain | None) -> object:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        problem = names_in(path).get("problem")
        if callable(problem):
            return problem() if domain is None else problem(domain)
    except NondivError:
        raise
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"{path}{line}: {type(error).__name__}: {error}") from None
    return problem.on(domain) if domain is not None and isinstance(problem, Statement) else problem


def _problem(arguments: argparse.Namespace) -> Statement:
    name, domain = arguments.problem, None
    if name not in gallery.PROBLEMS and not name.lower().endswith(".py"):
        raise InputError(
            f"There is no problem named {name!r}: see nondiv list, or give a .py file."
        )
    if arguments.mesh:
        domain = read_mesh(arguments.mesh, corners=_corners(arguments.corners or "auto"))
    elif arguments.corners:
        raise InputError("--corners goes with --mesh.")
    if name in gallery.PROBLEMS:
        return gallery.PROBLEMS[name](domain)
    problem = _from_file(Path(name), domain)
    if not isinstance(problem, Statement):
        raise InputError(f"{name} must define `problem`: a Problem, or a function that gives one.")
    return problem


def _chosen[T](
    kinds: Mapping[str, type[T]], stored: Record, name: str | None, **settings: object
) -> T | None:
    """The method or marking that the flags and a `stored` run ask for; None if they are silent."""
    given = {flag: value for flag, value in settings.items() if value is not None}
    if stored.get("name") in kinds and name in (None, stored["name"]):
        given = stored | given
        name = str(given.pop("name"))
    if name is None and not given:
        return None
    name = name or next(iter(kinds))
    if name == "bfs" and given.get("degree") == 3:
        del given["degree"]
    for flag in given.keys() - inspect.signature(kinds[name]).parameters.keys():
        raise InputError(f"--{flag} does not apply to {name}.")
    return kinds[name](**given)


def _method(a: argparse.Namespace, stored: Record) -> Scheme | None:
    """None leaves the choice to the library, or to the stored run."""
    settings = {"degree": a.degree, "formulation": a.formulation, "lam": a.lam}
    if a.method != "auto":
        named = {name: kind for name, kind in METHODS.items() if name != "auto"}
        return _chosen(named, stored, a.method, **settings)
    for flag in (flag for flag, value in settings.items() if value is not None):
        raise InputError(f"--{flag} does not apply to auto; name a method.")
    return None


def _enclose(a: argparse.Namespace) -> int:
    others = (
        "method",
        "degree",
        "formulation",
        "lam",
        "petsc",
        "value_tol",
        "marking",
        "theta",
        "out",
    )
    for flag in (flag for flag in others if getattr(a, flag)):
        raise InputError(f"--{flag.replace('_', '-')} does not go with --enclose.")
    if a.tol is None:
        raise InputError("--enclose needs --tol, the radius to reach.")

    def report(each: Enclosure) -> None:
        _say(f"{each.solution.ndof:9} unknowns: u({a.enclose}) = {each}")

    size = MAX_DOFS if a.max_dofs is None else a.max_dofs
    last = enclose(_problem(a), a.enclose.split(","), tol=a.tol, max_dofs=size, callback=report)
    if not last.converged:
        complain(f"the tolerance {a.tol:g} is not met: u({a.enclose}) = {last}")
        return 1
    _say(f"The tolerance is met: u({a.enclose}) = {last}")
    return 0


def _run(arguments: argparse.Namespace) -> int:
    a = arguments
    if not a.out and (a.resume or a.overwrite):
        raise InputError("--resume and --overwrite go with --out DIR.")
    if a.enclose:
        return _enclose(a)
    resumed = a.resume and Path(a.out, RECORD).exists()
    record, history = read_record(Path(a.out)) if resumed else ({}, [])
    method = _method(a, record.get("method", {}))
    goals = inherited(MPI.COMM_WORLD, record, tol=a.tol, value_tol=a.value_tol, max_dofs=a.max_dofs)
    tols = " and ".join(
        f"{goals[name]:g}" for name in ("tol", "value_tol") if goals[name] is not None
    )
    if goals["max_dofs"] is None:
        goals["max_dofs"] = MAX_DOFS if tols else _UNKNOWNS_WITHOUT_TOL
    settings: Record = goals | {
        "marking": _chosen(MARKINGS, record.get("marking", {}), a.marking, theta=a.theta),
        "petsc_options": {
            n: v or None for n, _, v in (option.partition("=") for option in a.petsc)
        },
    }
    problem = _problem(a)
    table = partial(_print, Table(max(len(history) - 1, 0)))
    _say(f"{a.problem}: {method.constants(problem.equation) if method else problem.cordes}")
    if a.out:
        files = {"out": a.out, "resume": a.resume, "overwrite": a.overwrite, "name": a.problem}
        result = run(problem, method, **settings, **files, figures=not a.no_figures, callback=table)
    else:
        result = adapt(problem, method, **settings, callback=table)
    if tols and not result.converged:
        complain(f"the tolerance {tols} is not met. {result}")
        return 1
    _say(result)
    return 0


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if words is None:
        words = sys.argv[1:]
        handle_signals()
        for stream in (sys.stdout, sys.stderr):
            getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    logger, handler = logging.getLogger("nondiv"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("nondiv: %(message)s"))
    handler.addFilter(lambda record: not hasattr(record, "verdict"))  # The command prints it.
    logger.addHandler(handler)
    try:
        arguments = _parser().parse_args(_with_petsc_flags(words))
        if arguments.command == "list":
            for name, make in gallery.PROBLEMS.items():
                _say(f"{name:25} {(make.__doc__ or '').splitlines()[0]}")
            return 0
        logger.setLevel(logging.INFO if arguments.verbose else logging.WARNING)
        return _run(arguments)
    except NondivError as error:
        complain(str(error))
        return 2
    except Exception as error:
        if cause := failed_allocation(error):
            complain(cause, alone=True)
            if MPI.COMM_WORLD.size > 1:  # mpirun then ends the others, which are waiting.
                os._exit(2)
            return 2
        if MPI.COMM_WORLD.size > 1:  # The other ranks would wait for ever.
            traceback.print_exc()
            MPI.COMM_WORLD.Abort(3)
        raise
    finally:
        logger.removeHandler(handler)
