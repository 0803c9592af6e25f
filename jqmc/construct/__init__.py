"""Searches for good point sets. They run on the host."""

from jqmc.construct._cbc import lattice, polynomial_lattice
from jqmc.construct._korobov import korobov
from jqmc.construct._latin import latin_hypercube

__all__ = ["korobov", "latin_hypercube", "lattice", "polynomial_lattice"]
