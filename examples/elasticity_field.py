"""Marginals and correlations of Guilleminot and Soize's elasticity field on a line of 100 mm."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stochfem as sf

KERNELS = {"sinc squared": sf.SincSquared(length=20.0), "exponential": sf.Exponential(length=20.0)}


def by_lag(correlation: np.ndarray, count: int) -> np.ndarray:
    return np.array([correlation.diagonal(lag).mean() for lag in range(count)])


def main(output: Path = Path("output"), cells: int = 100, samples: int = 10_000) -> dict:
    mesh = sf.box_mesh(100.0, cells)
    lags = np.arange(int(0.8 * cells)) * 100 / cells
    figure, panels = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    lengths = {}
    for (marginals, correlations), (name, kernel) in zip(panels, KERNELS.items(), strict=True):
        field = sf.IsotropicElasticity(sf.LU(mesh, kernel), log_det=-0.2)
        a = field.diffusion.sample(samples, seed=1)
        germ = kernel([0.0], lags)[0]
        correlations.plot(lags, germ, "k", label="germ")
        print(f"{name}: {field}\n  E ln det S = {np.mean(a @ [1, 5]):.3f}, E|A|^2 = {2 * np.mean(a**2):.4f}")
        for index, shape in enumerate([field.multiplier, 5 * field.multiplier]):
            label, grid = f"A{index + 1}", np.linspace(-2.5, 1.5, 161)
            marginals.hist(a[..., index].ravel(), grid, density=True, log=True, alpha=0.5, label=label)
            marginals.plot(grid, stats.loggamma(shape, loc=-np.log(shape)).pdf(grid), "k", linewidth=1)

            # The correlation length is the integral of the correlation. The line is too short for all
            # of it, so it is measured against the germ's integral over the same lags.
            curve = by_lag(np.corrcoef(a[..., index].T), len(lags))
            lengths[name, label] = 20 * np.trapezoid(curve) / np.trapezoid(germ)
            correlations.plot(lags, curve, "--", label=label)
            print(f"  {label}: correlation length {lengths[name, label]:.1f} mm, for germs of 20 mm")
        marginals.set(title=f"Marginals (exact in black), {name}", ylim=(1e-3, 4))
        correlations.set(title=f"Correlation, {name}", xlabel="lag in mm")
        marginals.legend(frameon=False)
        correlations.legend(frameon=False)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "elasticity_field.png", dpi=100)
    plt.close(figure)
    return lengths


if __name__ == "__main__":
    main()
