"""The paper's semi-implicit schemes, with Galerkin elements of degree 1 or 2."""
