"""Values to sums, and the sums of independent replicates to an estimate."""

__all__: list[str] = []
