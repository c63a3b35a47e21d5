"""The history of a run as JSON and CSV."""

import csv
import io
import json
import os
import platform
from dataclasses import asdict, fields
from pathlib import Path

import basix
import dolfinx
import numpy as np
from petsc4py import PETSc

from nondiv.adaptivity.solution import Level
from nondiv.estimators.records import Errors
from nondiv.support.errors import OutputError
from nondiv.support.types import Record
from nondiv.version import __version__

FORMAT_VERSION = 2
RECORD = "history.json"


def versions() -> dict[str, str]:
    """Of nondiv and what it runs on."""
    return {
        "nondiv": __version__,
        "dolfinx": dolfinx.__version__,
        "basix": basix.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def as_json(header: Record, history: list[Level]) -> str:
    """The text of history.json."""
    record = {"format_version": FORMAT_VERSION, "versions": versions()} | header
    record["levels"] = [asdict(level) for level in history]
    return json.dumps(record, indent=1, default=str) + "\n"


def as_csv(history: list[Level], times: list[float] | None) -> str:
    """The text of history.csv."""
    text, writer = io.StringIO(), None
    for number, level in enumerate(history):
        row: Record = ({"t": times[number]} if times else {"level": number}) | asdict(level)
        errors = row.pop("errors") or {}
        row |= {f"{item.name}_error": errors.get(item.name) for item in fields(Errors)}
        if writer is None:
            writer = csv.DictWriter(text, list(row), lineterminator="\n")
            writer.writeheader()
        writer.writerow(row)
    return text.getvalue()


def read_record(folder: Path) -> tuple[Record, list[Level]]:
    """A folder's JSON record, and the levels in it."""
    path = folder / RECORD
    try:
        record = json.loads(path.read_bytes())
        version = record["format_version"]
        if version not in range(1, FORMAT_VERSION + 1):
            raise OutputError(
                f"{path} has format version {version}, and this nondiv reads up to "
                f"{FORMAT_VERSION}. Install a newer nondiv."
            )
        levels = [
            Level(**row | {"errors": row["errors"] and Errors(**row["errors"])})
            for row in record["levels"]
        ]
    except OSError as error:
        raise OutputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise OutputError(f"{path} is damaged, or is not a record of nondiv ({error!r}).") from None
    return record, levels


def read_history(folder: str | os.PathLike[str]) -> list[Level]:
    """The finished levels of the run in `folder`; `OutputError` if it cannot be read."""
    return read_record(Path(folder))[1]
