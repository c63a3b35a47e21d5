"""Named problems. Each is a function that takes another domain in place of its own."""

from collections.abc import Callable

from nondiv.equations.problems import ProblemBase
from nondiv.gallery.control import (
    exit_time,
    monge_ampere,
    pucci,
    rotation_control,
    rotation_control_sampled,
)
from nondiv.gallery.literature import disk, hoelder, inclusion, lakkis_pryer, logarithmic, radial
from nondiv.gallery.paper import (
    cube,
    cube_singular,
    experiment1,
    experiment1_fitted,
    experiment1_nonmatching,
    experiment2,
    experiment3,
    experiment3_fitted,
)

PROBLEMS: dict[str, Callable[..., ProblemBase]] = {
    make.__name__.replace("_", "-"): make
    for make in (
        experiment1,
        experiment1_nonmatching,
        experiment1_fitted,
        experiment2,
        experiment3,
        experiment3_fitted,
        radial,
        lakkis_pryer,
        hoelder,
        logarithmic,
        inclusion,
        disk,
        cube,
        cube_singular,
        rotation_control,
        rotation_control_sampled,
        pucci,
        exit_time,
        monge_ampere,
    )
}
