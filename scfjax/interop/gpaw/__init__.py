"""Any scfjax mixer inside GPAW: `GPAW(mode="pw", mixer=Mixer(mixers.Auto()))`."""

from .mixer import Mixer

__all__ = ["Mixer"]
