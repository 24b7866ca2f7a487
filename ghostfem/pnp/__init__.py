"""The discrete Poisson-Nernst-Planck problem and the schemes that take one step of it."""
