"""Running a user's Python file, in whichever Unicode encoding an editor or a shell saved it."""

import json
import runpy
import sys
from pathlib import Path
from types import ModuleType


def run_file(path: Path) -> dict[str, object]:
    """Run the file, and give what it defines."""
    source = path.read_bytes()
    encoding = json.detect_encoding(source)  # By the byte order mark, or else by the zero bytes.
    if encoding.startswith("utf-8"):
        return runpy.run_path(str(path))
    module = sys.modules["<problem file>"] = ModuleType("<problem file>")
    module.__file__ = str(path)
    exec(compile(source.decode(encoding), str(path), "exec"), vars(module))
    return vars(module)
