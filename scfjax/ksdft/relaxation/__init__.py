"""The relaxation of a structure, by one SCF cycle at a time.

solve.py        `relax`
electrons.py    A cycle at a geometry, with its forces
force_error.py  How far those can be trusted
nested.py       The default: the density is mixed until the forces will do, and BFGS moves the atoms
msr1a.py        One mixer for the density and the atoms together
"""
