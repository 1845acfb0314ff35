"""Gridded files, read one time at a time.

opening, clocks       one file's variables, and the times of their examples
unpacking             a compressed file's examples, with each chunk read once
variables             a variable over all its files
pairing               the times that several variables share
regridding, stencils  a condition on its target's grid
"""

__all__: list[str] = []
