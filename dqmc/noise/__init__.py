"""Points to the normal draws of a batch. Start with `interface`, which says what every kind of noise must do.

rqmc       draws from RQMC points                bases      a wider law for the latent, with its weight
rotation   an orthogonal map of the latent       coarse     the same Brownian path in fewer steps
states     noise that Markov chains can move     lattices   the normals from which those states are made
tally      how much of a model's noise was stratified
"""

__all__: list[str] = []
