"""Sand and clay from a thresholded Gaussian field, and the flow through them as the sand connects."""

from pathlib import Path

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

import stochfem as sf

SAND = 1e-3  # Median conductivities, m/s.
CLAY = 1e-6


def conductivity(sand, texture):
    return np.where(sand, SAND, CLAY) * np.exp(texture)


def main(output: Path = Path("output"), cells: int = 80, samples: int = 1000) -> dict[str, float]:
    mesh = sf.box_mesh((1000.0, 500.0), (cells, cells // 2))
    inputs = sf.Inputs(
        shape=sf.Circulant(mesh, sf.Matern(nu=1.5, length=(120, 40))),
        share=scipy.stats.uniform(0.25, 0.5),  # From 25% to 75% sand.
        sand=lambda shape, share: shape < scipy.stats.norm.ppf(share),
        texture=sf.Circulant(mesh, sf.Exponential(variance=0.25, length=50)),
        k=conductivity,
    )
    flow = sf.Darcy(mesh, head={"xmin": 10.0, "xmax": 0.0})
    quantities = {"sand": lambda solution: solution.inputs["sand"].mean()}
    result = sf.monte_carlo(flow, inputs, samples=samples, seed=1, quantities=quantities)

    sand = result["sand"].samples
    effective = result["outflow:xmax"].samples / (500 * 10 / 1000)
    numbers = {
        "mean share of sand": sand.mean(),
        "median effective K with under 35% of sand": np.median(effective[sand < 0.35]),
        "median effective K with over 65% of sand": np.median(effective[sand > 0.65]),
    }
    for name, value in numbers.items():
        print(f"{name}: {value:.3g}")

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    logs = np.log10(inputs.sample(1, seed=1)["k"][0]).reshape(cells // 2, cells)
    image = left.imshow(logs, origin="lower", extent=(0, 1000, 0, 500), cmap="cividis")
    figure.colorbar(image, label="log10 K (m/s)", shrink=0.8)
    left.set(title="One synthetic realisation", xlabel="x (m)", ylabel="y (m)")
    right.semilogy(sand, effective, ".", markersize=3)
    right.set(title="All realisations", xlabel="share of sand", ylabel="effective K (m/s)")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "facies.png", dpi=80)
    return numbers


if __name__ == "__main__":
    main()
