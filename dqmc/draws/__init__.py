"""A user's file, frame or array to a checked table of draws."""

__all__: list[str] = []
