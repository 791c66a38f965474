"""How large must a sample be before its boundary conditions stop mattering?

Squares of a synthetic MaxEnt medium are upscaled under both conditions. The two bounds close in on
each other, and their scatter shrinks, once the square is several correlation lengths wide.
"""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import stochfem as sf


def main(output: Path = Path("output"), sides=(1, 2, 4, 8, 16, 32), samples: int = 100) -> dict:
    rows = {"dirichlet": [], "neumann": []}
    for side in sides:
        mesh = sf.box_mesh((side, side), (max(3 * side, 8),) * 2)
        field = sf.MaxEntTensor(sf.Circulant(mesh, sf.Exponential(length=1.0)), mean=np.eye(2), alpha=3)
        result = sf.monte_carlo(partial(sf.apparent_permeability, mesh), field, samples=samples, seed=1)
        for name, row in rows.items():
            row.append((result[name].mean[0, 0], result[name].std[0, 0]))
        print(f"side {side:>3}: " + ", ".join(f"{name} {row[-1][0]:.3f}" for name, row in rows.items()))

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, row in rows.items():
        mean, std = np.transpose(row)
        axes.plot(sides, mean, "o-", label=f"{name}: mean and one deviation")
        axes.fill_between(sides, mean - std, mean + std, alpha=0.2)
    axes.set(xscale="log", xlabel="side / correlation length", ylabel="apparent $K_{xx}$ / mean $K_{xx}$")
    axes.set_xticks(sides, labels=sides)
    axes.minorticks_off()
    axes.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "representative_volume.png", dpi=120)
    return {name: np.array(row) for name, row in rows.items()}


if __name__ == "__main__":
    main()
