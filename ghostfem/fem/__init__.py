"""The Q1 space on a cut grid, its operators and its wall terms. Knows no time."""
