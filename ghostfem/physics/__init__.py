"""The equations, as a list of terms. `term` says what a term is, and `model` lists them."""
