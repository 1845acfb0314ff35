"""A conditional model over many cases: its ensembles for other tools, and its scores against the truth."""
