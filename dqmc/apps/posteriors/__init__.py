"""Draws or a density to a transport. "Fitting a density" in docs/method.md has the method in one place.

fit               `dqmc.fit`
  problem           what was asked for, checked; with `constraints`
  target            the density on unconstrained values, within a budget of calls
  choosing          the rung, its reason and the doubts
      defending         the far mass that the model's base must reach
      poles             the mass that rounding loses at a bound

search            the multistart search for peaks
  starts            where it looks
  climbing          quasi-Newton ascent by finite differences
  peaks             a peak and its Laplace approximation

ladder            the rungs without a network
  assessing         how good a model's importance weights would be
  matching          adaptive importance sampling, for a Gaussian and for a skewed one
  warping           the skewed one's fit; with `drivers`

network_rung      training and refitting
  smc               the pilot's draws
  examples          draws as training data
"""

__all__: list[str] = []
