"""Small trial runs that choose how the real one is done."""

__all__: list[str] = []
