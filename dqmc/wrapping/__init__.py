"""Other people's sampling functions, which draw their own noise.

Their code runs unchanged. dqmc intercepts its random operations, and makes their results from RQMC points. From the
top down, a call of `from_sampler(sample)` passes through:

    sampling       the transport: it probes `sample` once, and then calls it for each batch
    probes         whether to stratify over a call's members or over whole calls, and the audit of real calls
    trials         the small calls on chosen noise that answer the probes' questions
    calling        one call of `sample`, which leaves its `state` as it was
    bypassing      pauses interception inside networks that draw nothing
    interception   replaces the result of each random operation
    laws           PyTorch's random operations, as functions of standard normals

`stratifying` is a `with` block, which uses interception with no probes.

A *member* is one sample of a call. A *draw* is one random operation. A *choice* is a draw that is not normal, such as a
token, a uniform number or a dropout mask.
"""

__all__: list[str] = []
