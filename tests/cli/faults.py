"""A sampler that fails on rank 1 once the real work has begun, while rank 0 would go on for ten minutes."""

FAULTY = """
import os, signal, time, torch

def sampler(fail):
    def sample(n):
        if n == 32:
            fail() if torch.distributed.get_rank() == 1 else time.sleep(600)
        return torch.randn(n)
    return sample

raises = sampler(lambda: {}["no such layer"])
killed = sampler(lambda: os.kill(os.getpid(), signal.SIGKILL))
"""
