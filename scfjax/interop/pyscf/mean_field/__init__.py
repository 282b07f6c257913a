"""Reading a PySCF mean-field object, and writing a result back to it.

`kinds` tells objects apart, and `refusals` names those that cannot be solved. `span` and `guesses`
read the basis and the start, `copies` detaches an object from its user, and `fock_builder` has it
build F. `cycles` and `results` write back during a solve and after it.
"""

from .copies import Movable, copy_at, private_copy
from .fock_builder import FockBuilder
from .kinds import is_a, is_open, is_periodic, is_smeared, is_standard, own_methods, refuse
