"""Pictures of solutions, drawn with no display."""
