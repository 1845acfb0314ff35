"""The odds of extremes. All of a sample's noise is one standard normal vector z, so they need no density.

The event is score(x(z)) > threshold: in the terms of structural reliability, a failure domain in standard normal space.
A *route* is the direction of one of its design points.

    tail, study   `dqmc.tail` and `study=tail`: they choose between the two methods, and look for hidden routes
    splitting     subset simulation, which needs only calls of the model
    shifting      importance sampling around the design points, which `gradients` finds by `differentiating`
    evaluation    scores `states` of the noise in batches, for both methods
    population    the weighted scores that both methods end with
    curve         `Tail`: probabilities, thresholds and members from those, with error bars
"""

__all__: list[str] = []
