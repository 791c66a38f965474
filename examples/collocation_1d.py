"""Comeau's (2010) example: ten collocation solves beside 10,000 Monte Carlo samples.

Water flows along 10 units of length between heads 7 and 5. The log conductivity has variance 1 and an
exponential correlation of length 4. Collocation keeps three Karhunen-Loeve terms, and Monte Carlo all.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochfem as sf


def main(output: Path = Path("output"), cells: int = 100, samples: int = 10_000) -> dict:
    mesh = sf.box_mesh(10.0, cells)
    kernel = sf.Exponential(variance=1.0, length=4.0)
    flow = sf.Darcy(mesh, head={"xmin": 7.0, "xmax": 5.0})
    expansion = sf.KarhunenLoeve(mesh, kernel, terms=3, method="analytic")
    truncated, whole = sf.LogNormal(expansion), sf.LogNormal(sf.LU(mesh, kernel))

    chaos = sf.collocation(flow, truncated, degree=2)
    sampled = sf.monte_carlo(flow, whole, samples=samples, seed=1)

    x = mesh.points[:, 0]
    found = {"solves": chaos.solves, "energy": expansion.energy}
    print(f"Three terms hold {expansion.energy:.1%} of the variance of log K.")
    for name, result in {"collocation": chaos, "Monte Carlo": sampled}.items():
        mean, variance = np.interp(2.5, x, result["head"].mean), np.interp(5.0, x, result["head"].variance)
        found[name] = {"mean at 2.5": mean, "variance at 5": variance}
        print(
            f"{name}: {result.solves:,} solves, mean {mean:.3f} at x = 2.5, variance {variance:.4f} at x = 5"
        )

    # The surrogate passes through the solves, so it gives them back at the collocation points.
    unit = np.eye(3)
    points = np.sqrt(3) * np.vstack([np.zeros(3), unit, -unit, unit - 1])
    realisations = [solution.head for solution in flow.solve_many(whole.sample(min(samples, 1000), seed=1))]
    draw(x, realisations, chaos.predict(points)["head"], chaos, sampled, output / "collocation_1d.png")
    return found


def draw(x, realisations, representations, chaos, sampled, path: Path) -> None:
    """The paper's figures 1 and 2."""
    figure, ((drawn, solved), (means, variances)) = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
    drawn.plot(x, np.transpose(realisations), color="C0", linewidth=0.4, alpha=0.2)
    drawn.set(title=f"The first {len(realisations):,} Monte Carlo realisations", ylabel="head")
    solved.plot(x, representations.T, color="C1", linewidth=1)
    solved.set(title=f"The {chaos.solves} collocation solves", ylabel="head")
    for panel, statistic in ((means, "mean"), (variances, "variance")):
        panel.plot(x, getattr(sampled["head"], statistic), label=f"Monte Carlo, {sampled.solves:,} solves")
        panel.plot(x, getattr(chaos["head"], statistic), "--", label=f"collocation, {chaos.solves} solves")
        panel.set(title=f"{statistic.capitalize()} of the head", xlabel="x")
    means.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
