"""Smears and Süli's rotation control, with its best angle. Stated in nondiv/gallery/control.py."""

from comparison import output, size

import nondiv

problem = nondiv.gallery.rotation_control()
result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=size(20_000), callback=nondiv.Table())
result.solution.plot(output("rotation_control.png"), "control")
nondiv.echo(result)
