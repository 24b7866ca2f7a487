"""What the user states: the frozen model, formulas, units, case files and the shipped cases."""
