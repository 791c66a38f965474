"""Uncertain conductivity, recharge and river stage, and where each of them decides the head."""

from pathlib import Path

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

import stochfem as sf


def main(output: Path = Path("output"), samples: int = 1000) -> dict[str, float]:
    mesh = sf.example_mesh("aquifer")
    kernel = sf.Exponential(variance=0.5, length=(900, 300), angles=np.radians(30))
    flow = sf.Darcy(
        mesh,
        thickness=30.0,
        head={"river": sf.Parameter("stage")},
        source=sf.Parameter("recharge"),
    )
    inputs = sf.Inputs(
        k=sf.LogNormal(sf.KarhunenLoeve(mesh, kernel, terms=40), median=3e-4),
        recharge=scipy.stats.lognorm(0.25, scale=3e-9),  # m/s, about 95 mm a year.
        stage=scipy.stats.norm(12.0, 0.3),
    )
    result = sf.sensitivity(flow, inputs, samples=samples, seed=1)

    river = result["outflow:river"].total_sobol()
    head = result["head"].total_sobol()
    numbers = {f"total index of {name} for the river's flow": float(river[name]) for name in river}
    numbers["total index of stage for the head at the river"] = head["stage"][
        mesh.facets[mesh.boundaries["river"]]
    ].mean()
    for name, value in numbers.items():
        print(f"{name}: {value:.3g}")

    figure = Figure(figsize=(12, 3.3), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, name in zip(panels, head, strict=True):
        colours = axes.tripcolor(*mesh.points.T, mesh.cells, head[name], shading="gouraud", vmin=0, vmax=1)
        axes.set(title=name, aspect="equal", xlabel="x (m)")
    panels[0].set_ylabel("y (m)")
    figure.colorbar(colours, ax=panels, label="total Sobol index of the head", shrink=0.8)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "recharge_and_stage.png", dpi=80)
    return numbers


if __name__ == "__main__":
    main()
