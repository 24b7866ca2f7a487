"""Meshes of the liquid. Rank 0 makes one, in units of the box, and deals it out."""
