"""What the spread of the replicates does not show, and intervals for derived figures."""

__all__: list[str] = []
