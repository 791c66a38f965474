"""A conductivity field conditioned on synthetic wells, with its deviation shrinking around them."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import stochfem as sf

MESH = Path(__file__).parent.parent / "meshes" / "aquifer.msh"


def main(output: Path = Path("output"), wells: int = 30) -> dict[str, float]:
    mesh = sf.read_mesh(MESH)
    kernel = sf.Exponential(variance=1.0, length=(900, 300), angles=np.radians(30))
    prior = sf.LogNormal(sf.LU(mesh, kernel), median=1e-4)

    # One realisation stands in for the aquifer, and is measured in randomly chosen cells.
    truth = prior.sample(1, seed=7)[0]
    cells = np.random.default_rng(1).choice(
        len(truth), wells, replace=False, p=mesh.volumes / sum(mesh.volumes)
    )
    points = mesh.centroids[cells]
    field = prior.condition(points, truth[cells])

    drawn = field.sample(1, seed=1)[0]
    log_truth, mean, std = np.log(truth / 1e-4), field.gaussian.mean, np.sqrt(field.gaussian.variance)
    numbers = {
        "largest relative misfit at the wells": np.abs(drawn[cells] / truth[cells] - 1).max(),
        "mean deviation of ln K": std.mean(),
        "share of cells with the truth within two deviations": np.mean(np.abs(log_truth - mean) <= 2 * std),
    }
    for name, value in numbers.items():
        print(f"{name}: {value:.3g}")

    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subplots(2, 2, sharex=True, sharey=True)
    logs = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
    for axes, title, values, colours in (
        (top[0], "Synthetic truth, ln(K / median)", log_truth, logs),
        (top[1], "A conditioned realisation", np.log(drawn / 1e-4), logs),
        (bottom[0], "Conditional mean", mean, logs),
        (bottom[1], "Conditional standard deviation", std, {"vmin": 0, "vmax": 1}),
    ):
        figure.colorbar(axes.tripcolor(*mesh.points.T, mesh.cells, facecolors=values, **colours), shrink=0.8)
        axes.scatter(*points.T, s=14, facecolors="white", edgecolors="black")
        axes.set(title=title, aspect="equal")
    figure.supxlabel("x (m)")
    figure.supylabel("y (m)")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "conditioned_on_wells.png", dpi=80)
    return numbers


if __name__ == "__main__":
    main()
