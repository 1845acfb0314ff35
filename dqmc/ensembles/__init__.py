"""Kept samples, and the statistics that forecasters and Bayesians report of them."""

__all__: list[str] = []
