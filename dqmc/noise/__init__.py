"""Points to the normal draws of a batch: RQMC, widened, rotated, coarsened, or moved by a Markov chain."""

__all__: list[str] = []
