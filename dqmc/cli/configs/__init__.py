"""From a command line to a job's plain config, and which of its keys the user set."""

__all__: list[str] = []
