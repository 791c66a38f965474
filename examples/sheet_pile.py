"""Seepage under a sheet pile in random soil: the flow, the uplift and the exit gradient."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochfem as sf

DEPTH = 3.2  # Of the soil, in m. The pile goes halfway down.
TIP = -DEPTH / 2


def cofferdam(layers: int) -> sf.Darcy:
    """A vertical section, with 1 m more water to the left of the pile than to its right."""
    soil = sf.box_mesh((4 * DEPTH, DEPTH), (4 * layers, layers), origin=(-2 * DEPTH, -DEPTH))
    mesh = soil.with_boundaries(
        upstream=lambda p: (abs(p[:, 1]) < 0.001) & (p[:, 0] < 0),
        downstream=lambda p: (abs(p[:, 1]) < 0.001) & (p[:, 0] > 0),
        pile=lambda p: (abs(p[:, 0]) < 0.001) & (p[:, 1] > TIP),
    ).cut("pile")
    return sf.Darcy(mesh, head={"upstream": 1.0, "downstream": 0.0}, element="P2")


def main(output: Path = Path("output"), layers: int = 20, samples: int = 2000) -> sf.Result:
    flow = cofferdam(layers)
    soil = sf.LogNormal(sf.LU(flow.mesh, sf.Exponential(variance=0.7, length=(4.0, 1.0))), median=1e-5)
    (exit_cell,) = flow.mesh.locate([(1e-3, -1e-3)])
    # Terzaghi's block of soil beside the pile is half as wide as the pile is deep. Its base is lifted.
    base = np.column_stack([np.linspace(0.05, 0.95, 10) * DEPTH / 4, np.full(10, TIP)])
    quantities = {
        "exit gradient": lambda solution: -solution.gradient[exit_cell, 1],
        "uplift head": lambda solution: solution.head_at(base).mean(),
        "tip head": lambda solution: solution.head_at([(0, TIP)])[0],
    }
    result = sf.monte_carlo(flow, soil, samples=samples, seed=1, quantities=quantities)
    result.write(output / "sheet_pile.vtu")

    uniform = flow.solve(1e-5)
    in_uniform_soil = {name: function(uniform) for name, function in quantities.items()}
    in_uniform_soil["outflow:downstream"] = uniform.outflow["downstream"]
    labels = {
        "outflow:downstream": "flow (m²/s)",
        "uplift head": "uplift head (m)",
        "exit gradient": "exit gradient",
    }
    figure, axes = plt.subplot_mosaic([["head"] * 3, list(labels)], figsize=(10, 5.6), layout="constrained")
    draw_section(axes["head"], flow.solve(soil.sample(1, seed=1)[0]))
    for name, label in labels.items():
        low, high = result[name].quantile([0.05, 0.95])
        print(f"{label}: {in_uniform_soil[name]:.3g} in uniform soil; 90% from {low:.3g} to {high:.3g}")
        axes[name].hist(result[name].samples, bins=40)
        axes[name].axvline(in_uniform_soil[name], color="black", label="uniform soil")
        axes[name].set(xlabel=label, yticks=[])
    axes["exit gradient"].legend()
    figure.savefig(output / "sheet_pile.png", dpi=120)
    plt.close(figure)
    return result


def draw_section(axes: plt.Axes, solution: sf.Solution) -> None:
    mesh = solution.mesh
    triangles = mesh.cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    bands = axes.tricontourf(*mesh.points.T, triangles, solution.head.clip(0, 1), np.linspace(0, 1, 11))
    axes.plot([0, 0], [TIP, 0], color="black", linewidth=3)
    axes.set(aspect="equal", title="The head in one sample", xlabel="x (m)", ylabel="z (m)")
    axes.figure.colorbar(bands, label="head (m)")


if __name__ == "__main__":
    main()
