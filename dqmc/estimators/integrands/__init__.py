"""The function on the cube: from points to values of f and their weights."""

__all__: list[str] = []
