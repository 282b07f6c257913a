"""The small networks of the default start and preconditioner, with their stored weights."""

from .network import Network, apply_layer, squash

__all__ = ["Network", "apply_layer", "squash"]
