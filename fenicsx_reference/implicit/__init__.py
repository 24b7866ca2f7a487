"""The fully implicit scheme: one nonlinear form in UFL, solved by SNES, for steady states, steps and impedance."""
