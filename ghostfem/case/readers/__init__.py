"""Readers of the files that a case names."""
