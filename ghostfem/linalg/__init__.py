"""Stencil matrices and their direct and multigrid solvers. Knows no physics."""
