"""Steady states and time steps. They see only the storage, the residual and their Jacobians."""
