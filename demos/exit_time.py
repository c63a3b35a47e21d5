"""The least mean exit time and its optimal policy. Stated in nondiv/gallery/control.py."""

from comparison import output, size

import nondiv

problem = nondiv.gallery.exit_time()
result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=size(20_000), callback=nondiv.Table())
result.solution.plot(output("exit_time.png"), "control")
nondiv.echo(result)
