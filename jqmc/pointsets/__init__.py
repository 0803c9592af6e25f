"""Point sets. Every name here is also at the top of the package, as in `jqmc.sobol`."""

from jqmc.pointsets._base import PointSet
from jqmc.pointsets._centered import centered
from jqmc.pointsets._given import from_points
from jqmc.pointsets._halton import halton, hammersley
from jqmc.pointsets._hypercube import latin_hypercube
from jqmc.pointsets._iid import iid
from jqmc.pointsets._interlace import interlace
from jqmc.pointsets._kronecker import kronecker
from jqmc.pointsets._lattice import korobov, rank1_lattice
from jqmc.pointsets._lattice_sequence import lattice
from jqmc.pointsets._nets import digital_net, faure, polynomial_lattice
from jqmc.pointsets._niederreiter import niederreiter
from jqmc.pointsets._points import points
from jqmc.pointsets._poisson_disk import poisson_disk
from jqmc.pointsets._product_rule import product_rule
from jqmc.pointsets._sobol import sobol
from jqmc.pointsets._strata import stratified
from jqmc.pointsets._wrappers import antithetic, baker, pad, project

__all__ = [
    "PointSet",
    "antithetic",
    "baker",
    "centered",
    "digital_net",
    "faure",
    "from_points",
    "halton",
    "hammersley",
    "iid",
    "interlace",
    "korobov",
    "kronecker",
    "latin_hypercube",
    "lattice",
    "niederreiter",
    "pad",
    "points",
    "poisson_disk",
    "polynomial_lattice",
    "product_rule",
    "project",
    "rank1_lattice",
    "sobol",
    "stratified",
]
