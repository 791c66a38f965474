"""A synthetic aquifer matched to heads and a river's flow, with a well's capture zone before and after."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

import stochfem as sf

YEAR = 365.25 * 86400
WELL = (2800.0, 1850.0)
RATE = 6e-4  # In m3/s per metre of thickness.
POROSITY = 0.2
HEAD_ERROR = 0.03  # In m.


def captured(solution):
    """Whether the water in each cell reaches the well within twenty years."""
    paths = sf.track(solution, solution.mesh.centroids, time=20 * YEAR, steps=1, porosity=POROSITY)
    return paths.exit_boundary[0] == "well:0"


def main(output: Path = Path("output"), samples: int = 64, piezometers: int = 30) -> dict:
    mesh = sf.example_mesh("aquifer")
    kernel = sf.Exponential(variance=1.0, length=(900, 300), angles=np.radians(30))
    prior = sf.Inputs(k=sf.LogNormal(sf.LU(mesh, kernel), median=3e-4), wet=scipy.stats.lognorm(0.3))
    flow = sf.Darcy(
        mesh,
        head={"river": 14.0, "lake": 10.0},
        source=sf.Parameter("wet") * 5e-11,
        wells=[(WELL, -RATE)],
        element="mixed",
    )

    # One draw of the prior plays the real aquifer, and is measured with errors.
    generator = np.random.default_rng(1)
    truth = flow.solve(**{name: values[0] for name, values in prior.sample(1, seed=12).items()})
    points = generator.choice(mesh.centroids, piezometers, replace=False, p=mesh.volumes / mesh.volumes.sum())
    gauge_error = 0.05 * abs(truth.outflow["river"])
    data = [
        sf.Observed("head", generator.normal(truth.head_at(points), HEAD_ERROR), at=points, std=HEAD_ERROR),
        sf.Observed("outflow:river", generator.normal(truth.outflow["river"], gauge_error), std=gauge_error),
    ]

    posterior = sf.infer(flow, prior, data, samples=samples, seed=1)
    print(posterior)
    posterior.write(output / "history_match.vtu")
    sf.plot(posterior, path=output / "history_match_fit.png")

    zone = captured(truth)
    wrong = {}
    figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
    for panel, (title, inputs) in zip(panels, {"before": prior, "after": posterior}.items(), strict=True):
        forecast = sf.monte_carlo(flow, inputs, samples=samples, seed=1, quantities={"captured": captured})
        chance = forecast["captured"].mean
        wrong[title] = np.abs(chance - zone) @ mesh.volumes / 1e6
        print(f"{title}: a member misjudges {wrong[title]:.2f} km2 on average")
        colours = panel.tripcolor(*mesh.points.T, mesh.cells, chance, cmap="YlGnBu", vmin=0, vmax=1)
        panel.tricontour(*mesh.centroids.T, zone.astype(float), [0.5], colors="tab:red", linewidths=1)
        panel.set(aspect="equal", xlabel="x in m", title=f"{title.capitalize()} the data. Red: the true zone")
    panels[0].set_ylabel("y in m")
    panels[1].plot(*points.T, "k.")
    figure.colorbar(colours, label="chance of capture within twenty years", shrink=0.85)
    figure.savefig(output / "history_match.png", dpi=90)
    plt.close(figure)
    return wrong | {"misfit": np.median(posterior.misfit)}


if __name__ == "__main__":
    main()
