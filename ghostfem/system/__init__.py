"""Sums the terms into S, F and their Jacobians, and solves for Newton's steps. Names no physical effect."""
