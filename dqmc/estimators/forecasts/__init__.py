"""An ensemble for each of many conditions: drawing it, and writing it for other tools."""

__all__: list[str] = []
