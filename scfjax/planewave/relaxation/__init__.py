"""The relaxation of a structure, apart from its electrons, which `ofdft` and `ksdft` supply."""

# solve.py        A relaxation in the shared loop, and its `Relaxed` solution
# state.py        What a step hands to the next, and when it ends
# bfgs.py         The next move, from the forces so far
# force_field.py  A model of the Hessian
# freedom.py      What may move, and the forces on that
# geometry.py     A geometry, a change of it, and what is known at one
# derivatives.py  The implicit derivatives of a relaxed structure
