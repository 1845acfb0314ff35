"""Other people's samplers, which draw their own noise."""

__all__: list[str] = []
