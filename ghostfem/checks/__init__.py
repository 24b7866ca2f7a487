"""What is refused before a solve, and what is doubted after it."""
