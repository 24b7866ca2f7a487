"""Matrices on tensor grids of any dimension, and their solvers. Knows no physics."""
