"""The paper's figures and tables, from evaluations of its three experiments.

`published` has what the paper states, `experiments` finds our runs of them, `tables` sets the two side by side, and
`page` draws the figures and writes it all.
"""

__all__: list[str] = []
