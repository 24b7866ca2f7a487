"""Stokes's equations on the cut grid, and how the liquid and its ions drive each other."""
