"""The figures that results draw of themselves. They take plain numbers, and load matplotlib only when called."""

__all__: list[str] = []
