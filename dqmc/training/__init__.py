"""Training and the checkpoint format. Only `module`, `callbacks` and `loop` import Lightning."""

__all__: list[str] = []
