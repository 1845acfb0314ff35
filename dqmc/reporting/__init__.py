"""Results files, comparisons, tables, figures and trackers."""

__all__: list[str] = []
