"""Convergence and asymptotic studies, and the comparison of two solutions. The names here are public."""

from ghostfem.studies.comparison import compare
from ghostfem.studies.convergence import ap_limit, space_order, time_order
from ghostfem.studies.paper import paper
from ghostfem.studies.table import Table

__all__ = ["Table", "ap_limit", "compare", "paper", "space_order", "time_order"]
