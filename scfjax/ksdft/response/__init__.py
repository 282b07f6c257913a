"""Linear response, which gives the derivatives of a cycle. docs/methods/response.md derives it.

`ensemble` has that of the density and the free energy, and `perturbation` that of single bands.
Both solve the `sternheimer` equation.
"""
