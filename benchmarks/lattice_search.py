"""Find the generating vector of `dqmc.samplers.Lattice`: python -m benchmarks.lattice_search

Component by component, among random odd candidates, minimize the largest ratio over N = 2^6 ... 2^20 of the squared
worst-case error to the least that any candidate reaches at that N. The error is that of the Korobov space of
smoothness 2, with product weights 0.3 / j.
"""

import numpy as np

BITS, SMALLEST_BITS, DIMENSIONS, CANDIDATES = 20, 6, 32, 512


def search() -> list[int]:
    rng = np.random.default_rng(0)
    n = 2**BITS
    index = np.arange(n, dtype=np.uint32)
    x = index / n
    kernel = 2 * np.pi**2 * (x**2 - x + 1 / 6)
    strides = [2 ** (BITS - bits) for bits in range(SMALLEST_BITS, BITS + 1)]
    vector, product = [1], 1 + 0.3 * kernel
    for j in range(2, DIMENSIONS + 1):
        # The first components matter most, so they get more candidates.
        candidates = 2 * rng.integers(n // 4, size=CANDIDATES * (8 if j <= 3 else 1), dtype=np.uint32) + 1
        errors = []
        for candidate in candidates:
            terms = product * (1 + 0.3 / j * kernel[(index * candidate) & (n - 1)])
            errors.append([terms[::stride].mean() - 1 for stride in strides])
        best = candidates[(errors / np.min(errors, axis=0)).max(1).argmin()]
        product *= 1 + 0.3 / j * kernel[(index * best) & (n - 1)]
        vector.append(int(best))
    return vector


if __name__ == "__main__":
    print(search())
