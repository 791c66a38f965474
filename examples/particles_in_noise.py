"""Particles in uniform flow with correlated noise, on [-1, 1] and on its square.

These are the two cases of "Stochastic Modeling of the Velocity". The variance sets how far a path strays.
The correlation length sets whether neighbours stray together.
"""

from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochfem as sf

VARIANCES = (0.002, 0.03)
LENGTHS = (0.1, 0.5, 5.0)


def main(output: Path = Path("output"), steps: int = 200, realizations: int = 300) -> dict:
    output.mkdir(parents=True, exist_ok=True)
    starts = {
        1: np.linspace(-0.8, -0.4, 9),
        2: np.column_stack([np.full(9, -0.8), np.linspace(-0.2, 0.2, 9)]),
    }
    correlations = {}
    for dim, start in starts.items():
        mesh = sf.box_mesh((2.0,) * dim, (40,) * dim, origin=-1.0)
        figure, panels = plt.subplots(2, 3, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
        for panel, (variance, length) in zip(panels.flat, product(VARIANCES, LENGTHS), strict=True):
            kernel = sf.SeparableExponential(variance=variance, length=length)
            noise = sf.KarhunenLoeve(mesh, kernel, terms=30 * dim**2, method="analytic")
            velocity = np.eye(dim)[0]
            paths = sf.track(
                velocity, start, time=1.0, steps=steps, noise=noise, realizations=realizations, seed=1
            )

            ends = paths.positions[:, -1, :, -1]
            correlation = correlations[dim, variance, length] = np.corrcoef(ends[:, 0], ends[:, -1])[0, 1]
            print(
                f"{dim}D, variance {variance:<5}, length {length}: {noise.energy:.0%} kept, ends scatter "
                f"by {ends[:, 0].std():.3f}, the outer two with correlation {correlation:.2f}"
            )
            first = paths.positions[0]
            panel.plot(paths.times if dim == 1 else first[..., 0], first[..., -1], linewidth=0.8)
            panel.set_title(f"variance {variance}, length {length}")
        figure.supxlabel("time" if dim == 1 else "x")
        figure.supylabel("x" if dim == 1 else "y")
        figure.savefig(output / f"particles_in_noise_{dim}d.png", dpi=90)
        plt.close(figure)
    return correlations


if __name__ == "__main__":
    main()
