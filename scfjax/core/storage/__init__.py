"""Checkpoints: states as plain data, and the files that hold them."""

from .checkpoint import load, save
from .plain import SCALARS, CheckpointError, restore, restore_state, to_plain, unfinished_state
