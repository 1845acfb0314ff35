"""The manual's picture of independent and RQMC points: python examples/rqmc_points.py FILE.png"""

import sys

from matplotlib.figure import Figure

import dqmc

SIDE = 8


def main(path):
    figure, empty = Figure(figsize=(7, 4.1), layout="constrained"), []
    kinds = {"Independent points": dqmc.samplers.IID(), "Scrambled Sobol' points": dqmc.samplers.Sobol()}
    for axes, (title, sampler) in zip(figure.subplots(1, 2), kinds.items(), strict=True):
        points = sampler.points(SIDE**2, 2, seed=0).uniform()
        cells = (points * SIDE).long()
        is_empty = (cells[:, 1] * SIDE + cells[:, 0]).bincount(minlength=SIDE**2).view(SIDE, SIDE) == 0
        empty.append(int(is_empty.sum()))
        axes.pcolormesh(is_empty, cmap="Oranges", vmin=0, vmax=4, edgecolors="0.8", linewidth=0.5)
        axes.scatter(*(points * SIDE).T, s=14)
        axes.set(title=f"{title}\n{empty[-1]} of {SIDE**2} cells are empty", xticks=[], yticks=[], aspect="equal")
    figure.savefig(path, dpi=100)
    return empty


if __name__ == "__main__":
    main(sys.argv[1])
