"""The commands. Modules that `--help` loads import neither torch nor Lightning."""

__all__: list[str] = []
