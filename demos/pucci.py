"""Pucci's extremal equation. It is stated in nondiv/gallery/control.py."""

from comparison import output, size

import nondiv

problem = nondiv.gallery.pucci()
result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=size(20_000), callback=nondiv.Table())
result.solution.plot(output("pucci.png"), "u")
nondiv.echo(result)
