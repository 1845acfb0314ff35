"""Other people's sampling functions, which draw their own noise."""

__all__: list[str] = []
