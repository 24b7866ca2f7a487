"""Grids, shapes and cut cells, reduced to volumes, edge weights and wall areas. Knows no equation."""
