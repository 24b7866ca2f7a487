"""The error of a run's results, and the choice of a grid that brings it within the tolerance."""
