"""The self-consistent field: `solve` hands the cycle's residual to a mixer, step after step.

`adaptive_tolerance` sets how well each step diagonalises, `stopping` ends the steps early, and
`derivatives` makes the result a differentiable function of the problem. The `observables` of a
solution are computed on demand.
"""
