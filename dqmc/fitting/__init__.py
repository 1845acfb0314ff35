"""Draws or a density to a transport."""

__all__: list[str] = []
