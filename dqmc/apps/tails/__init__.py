"""The odds of extremes. All of a sample's noise is one standard normal vector z, so they need no density.

The event is score(x(z)) > threshold: in the terms of structural reliability, a failure domain in standard normal space.
A *route* is the direction of one of its design points.

    tail              `dqmc.tail`: chooses between the two methods, and doubles the work under a tolerance
      goal              the threshold or the probability that was asked for

    splitting         subset simulation, which needs only calls of the model
      moves             its Markov proposals: pCN, and renewals of part of the noise

    shifting          importance sampling around the design points, and the pilot that may rule it out
      gradients         the score's gradient in z, for many states
      backward          one backward pass, in bounded memory
      design_points     the multistart search
      mixture           the defensive mixture, and its weights
      inside            Markov chains inside the event, which show how unequal the weights are

    evaluation        scores states in batches, for both methods
      archive           the samples that are kept

    population        the weighted scores that both methods end with
    curve             `Tail`: probabilities and thresholds from those, with error bars
      odds              intervals on the log scale, and ratios
      members           the samples in the event, as an ensemble
"""

__all__: list[str] = []
