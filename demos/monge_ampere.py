"""Monge–Ampère through its Bellman form. It is stated in nondiv/gallery/control.py."""

from comparison import output, size

import nondiv

problem = nondiv.gallery.monge_ampere()
result = nondiv.adapt(problem, nondiv.Gradient(2), max_dofs=size(20_000), callback=nondiv.Table())
result.solution.plot(output("monge_ampere.png"), "u")
nondiv.echo(result)
