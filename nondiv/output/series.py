"""A time-dependent run that keeps each requested time in a folder, and can be resumed."""

import shutil
import zipfile
from collections.abc import Callable
from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nondiv.adaptivity.adaptive_run import MAX_DOFS
from nondiv.adaptivity.solution import Solution
from nondiv.drawing import vtk
from nondiv.drawing.animation import animate, frame_of
from nondiv.equations.problems import ProblemBase
from nondiv.evaluation.blocks import blocks
from nondiv.evaluation.exterior_facets import ExteriorFacets
from nondiv.evaluation.quadrature_rules import lattice
from nondiv.evaluation.replicated import CellPolynomials
from nondiv.methods import METHODS
from nondiv.methods.common.scheme import Scheme
from nondiv.output.folder import ANIMATION, SERIES, Folder, replacing
from nondiv.output.run import describe, domain_key, from_description, with_stored_settings
from nondiv.support.errors import InputError, OutputError
from nondiv.support.parallel import allreduce, collective_errors
from nondiv.support.types import Datum, Record
from nondiv.timestepping.checkpoint import Checkpoint
from nondiv.timestepping.evolve import VALUE_TOL, Evolution, checked_times, outcome, time_loop_for
from nondiv.timestepping.time_loop import TimeLoop

_STATE = "state.npz"


def _name(index: int) -> str:
    return f"time-{index:03d}"


def _sums(time_loop: TimeLoop, time: float) -> list[float]:
    """Numbers that tell problems apart. They come from the data alone, so that a later scheme
    finds them again: sums of their values at fixed points. Collective."""
    equation = time_loop.equation
    cells, bcs = equation.region.first_mesh.cells(), equation.bcs
    exterior = ExteriorFacets(cells, equation.region.boundary)
    inside = list(blocks(cells, lattice(cells.dim, 4, 0.0137)))
    places = [(equation.coefficients.fields, inside), (time_loop.initial.fields, inside)]
    places += bcs.blocks(exterior, lattice(cells.dim - 1, 4, 0.0137))
    places += [(equation.obstacles.fields, inside)] if equation.obstacles else []
    sums = np.zeros((len(places), 2))
    for row, (fields, where) in zip(sums, places):
        evaluate = fields.on(cells)
        with collective_errors(cells.comm):
            for t, block in product((0.0, time), where):
                fields.set_time(t)
                values = np.array([np.broadcast_to(v, block.shape) for v in evaluate(block)])
                # With the size added, a sum that cancels is not left to rounding.
                row += [np.sum(2 * np.abs(values) + sign * values) for sign in (1, -1)]
    return allreduce(cells.comm, sums).ravel().tolist()


class Series(Folder):
    """A folder in which each time has a subfolder of its own. Everything is collective."""

    def add(self, header: Record, reached: Checkpoint, solution: Solution) -> None:
        """Write a time's solution, and all that is needed to go on from it."""
        times, name = [*self.record.get("times", []), reached.time], _name(len(self.history))
        self.history.append(solution.level)
        self.record = header | {"times": times, "last_level": name}
        self.record["checkpoint"] = {
            "step": min(reached.step, 1e300),
            "strictness": 1.0,
        }
        with self.writing():
            if self.comm.rank == 0:
                shutil.rmtree(self.path / name, ignore_errors=True)
                (self.path / name).mkdir()
        piece = vtk.local_piece(solution.state.cells, solution.functions())
        sources, pieces = self.write_piece(name, piece), self.comm.gather(piece)
        with self.writing():
            if pieces is not None:
                state = {"frame": frame_of(vtk.joined(pieces))}
                if reached.functions:
                    main, coarse = reached.functions
                    state |= {
                        "nodes": main.nodes,
                        "u": main.coefficients,
                        "shadow": coarse.coefficients,
                    }
                with replacing(self.path / name / _STATE) as path:
                    np.savez(path, allow_pickle=False, **state)
                self.write(f"{name}/solution.pvtu", vtk.index_of(piece, sources))
                files = [f"{_name(i)}/solution.pvtu" for i in range(len(times))]
                self.write(SERIES, vtk.collection_of(times, files))
                self.commit(self.record, self.history)
                self.keep_only({SERIES, *map(_name, range(len(times)))})

    def checkpoint(self) -> Checkpoint:
        """That of the last finished time."""
        time, index = self.record["times"][-1], len(self.history) - 1
        if time == 0:
            return Checkpoint()
        with collective_errors(self.comm):
            nodes, main, coarse = self._stored(index, "nodes", "u", "shadow")
        stored = self.record["checkpoint"]
        functions = CellPolynomials(nodes, main), CellPolynomials(nodes, coarse)
        return Checkpoint(time, functions, stored["step"])

    def draw(self) -> None:
        """Write the animation."""
        with self.writing():
            if self.comm.rank == 0:
                with replacing(self.path / ANIMATION) as path:
                    animate(self.record["times"], lambda i: self._stored(i, "frame")[0], path)

    def _stored(self, index: int, *names: str) -> list[np.ndarray]:
        path = self.path / _name(index) / _STATE
        try:
            with np.load(path) as file:
                return [file[name] for name in names]
        except (OSError, KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise OutputError(f"{path} is damaged ({error}).") from None


def run_series(
    problem: ProblemBase,
    initial: Datum,
    times: ArrayLike | None,
    *,
    out: str,
    value_tol: float | None = None,
    at: ArrayLike | None = None,
    method: Scheme | None = None,
    max_dofs: int | None = None,
    callback: Callable[[float, Solution], object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    figures: bool = True,
    name: str = "",
) -> Evolution:
    """`evolve`, with the folder's settings as for `run`. No solution is kept in memory."""
    with closing(Series(problem.domain.comm, Path(out), resume, overwrite)) as folder:
        record = folder.record
        if record and "times" not in record:
            raise folder.mismatch("of a stationary problem")

        goals = with_stored_settings(
            folder.comm, record, value_tol=value_tol, at=at, max_dofs=max_dofs
        )
        defaults = {"value_tol": VALUE_TOL, "at": None, "max_dofs": MAX_DOFS}
        goals = defaults | {key: goal for key, goal in goals.items() if goal is not None}
        if times is None and not record:
            raise InputError("Give the times, as in --times 0.1,0.5.")
        wanted = checked_times(record["requested"] if times is None else times)

        if record and record["method"]["name"] != "auto":
            method = method or from_description(record["method"], METHODS)
        time_loop = time_loop_for(problem, initial, method, **goals)
        probe = record["probe"]["time"] if record else wanted[-1]
        header: Record = goals | {
            "at": None if time_loop.at is None else time_loop.at.tolist(),
            "problem": name,
            "domain": domain_key(time_loop.equation),
            "method": describe(method, METHODS) if method else {"name": "auto"},
            "requested": wanted,
            "probe": {"time": probe, "sums": _sums(time_loop, probe)},
        }
        start = Checkpoint()
        if record:
            folder.require_same(header)
            sums, stored = header["probe"]["sums"], record["probe"]["sums"]
            if len(sums) != len(stored) or not np.allclose(sums, stored, rtol=1e-9, atol=0):
                raise folder.mismatch("of another problem")
            start, done = folder.checkpoint(), record["times"]
            if missed := [t for t in wanted if t < done[-1] and t not in done]:
                raise folder.mismatch(f"that has gone past t = {missed[0]:g}")
            if header["at"] != record.get("at"):
                raise folder.mismatch("for other points than these")
            wanted = [t for t in wanted if t > done[-1]]

        def store(time: float, solution: Solution, checkpoint: Callable[[], Checkpoint]) -> None:
            folder.add(header, checkpoint(), solution)
            if callback:
                callback(time, solution)

        if wanted:
            time_loop.run(wanted, start, store)
        if figures:
            folder.draw()
        return outcome(time_loop, folder.record["times"], folder.history, [])
