"""The GPU benchmark: `python -m benchmarks.gpu STAGE`. Without a GPU, it runs the same code at a small size."""
