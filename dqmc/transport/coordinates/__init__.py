"""Changes of variables between a user's samples and the roughly standard ones that a network models.

changes       the interface, and the maps for images and for vectors of parameters
bijections    the parts of the last: constraints, and a warp for skew and funnels
regression    the map for paired fields, with its fit in `ridge` and its `bounds`
calibration   what such a model gets after training
conditions    how it reads a condition that has labels
"""

from dqmc.fitting.whitening import Whitening
from dqmc.transport.coordinates.changes import Coordinates, Rescaling

# Checkpoints name these classes by this path.
__all__ = ["Coordinates", "Rescaling", "Whitening"]
