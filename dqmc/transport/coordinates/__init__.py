"""Changes of variables between a user's samples and the roughly standard ones that a network models."""

from dqmc.transport.coordinates.changes import Coordinates, Rescaling, Whitening

# Checkpoints name these classes by this path.
__all__ = ["Coordinates", "Rescaling", "Whitening"]
