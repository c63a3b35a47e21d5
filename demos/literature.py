"""Three problems from other papers; nondiv.gallery.literature names their sources."""

from comparison import report, size

import nondiv

results = {
    name: nondiv.adapt(nondiv.gallery.PROBLEMS[name](), nondiv.Gradient(2), max_dofs=size(20_000))
    for name in ("lakkis-pryer", "hoelder", "logarithmic")
}
report(results, "literature.png")
