"""Points to the normal draws of a batch.

rqmc     what every kind of noise must do, and the draws of RQMC points; start here
bases    a wider or a rotated law for the latent, with its weight
coarse   the same Brownian path in fewer steps
"""

__all__: list[str] = []
