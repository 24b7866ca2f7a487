"""Runs from start to end: one or a sweep of them, in memory or into a folder."""
