"""Step control and run diagnostics, for any solver that can attempt a step."""
