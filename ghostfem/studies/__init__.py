"""Convergence and asymptotic studies, and the comparison of two solvers."""
