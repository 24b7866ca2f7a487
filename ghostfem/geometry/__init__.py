"""Grids, level sets, cut cells and quadrature. Knows no equation."""
