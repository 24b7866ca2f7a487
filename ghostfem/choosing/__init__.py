"""Chooses the grid and each wall's double layer for a tolerance, and estimates the error that is left."""
