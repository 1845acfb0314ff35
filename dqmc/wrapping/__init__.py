"""Other people's sampling functions, which draw their own noise.

Their code runs unchanged. dqmc intercepts its random operations, and makes their results from RQMC points. From the
top down, a call of `from_sampler(sample)` passes through:

    sampling.py         the transport: it probes `sample` once, and then calls it for each batch
    audits.py           checks each run's real calls against what the probes found
    probes.py           decides whether to stratify over the members of a call, or over whole calls
      constants.py      which seeded draws are part of the model, and no noise
      experiments.py    the questions that this decision asks, such as whether members interact
      trials.py         the small calls on chosen noise that answer them
    calling.py          one call of `sample`, for a trial or for the real run
      buffers.py        undoing its writes to its modules' buffers
      copying.py        a copy of its condition
      generators.py     seeding and watching the noise that is left alone
      bypassing.py      pausing interception inside networks that draw nothing
    interception.py     replaces the result of each random operation
      layouts.py        which axis of a draw runs over the members
      laws.py           the table of PyTorch's random operations, and how to read their arguments
      inverse_cdfs.py   from standard normals to each of their laws

Two other entries use interception with no probes: `stratifying.py` (a `with` block) and `pretrained.py` (diffusers).
For tails, `differentiating.py` and `forcing.py` take a sample's gradient in its noise.

A *member* is one sample of a call. A *draw* is one random operation. A *choice* is a draw that is not normal, such as a
token, a uniform number or a dropout mask.
"""

__all__: list[str] = []
