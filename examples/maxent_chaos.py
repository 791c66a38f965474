"""Chaos expansions of the map from germs to H, against the exact density of H.

Guilleminot, Soize and Ghanem (2012) use orders 10 and 4 for its two rows. stochfem samples with the exact
map, and expands it here only to show how close those orders come.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochfem as sf

ALPHA, TAU = 60, 500


def exact_densities(mu: np.ndarray) -> dict:
    """A grid and the marginal density on it for each entry, from equation 18 of the paper."""
    diagonal, below = np.linspace(0.8, 1.1, 601), np.linspace(-0.55, 0.55, 601)

    def row(number, squared):
        log_density = (1 - number + 2 * ALPHA) * np.log(diagonal) - (mu[number - 1] + TAU * squared) * squared
        return np.exp(log_density - log_density.max())

    second = row(2, below[:, None] ** 2 + diagonal**2)
    curves = {
        "h11": (diagonal, row(1, diagonal**2)),
        "h21": (below, second.sum(axis=1)),
        "h22": (diagonal, second.sum(axis=0)),
    }
    return {name: (grid, curve / np.trapezoid(curve, grid)) for name, (grid, curve) in curves.items()}


def main(output: Path = Path("output"), samples: int = 1_000_000) -> dict:
    point = sf.LU(sf.box_mesh((1.0, 1.0), (1, 1)), sf.SincSquared())
    field = sf.MaxEntTensor(point, mean=np.eye(2), alpha=ALPHA, tau=TAU)
    xi = np.random.default_rng(1).standard_normal((samples, field.dimension))
    exact, densities = np.linalg.cholesky(field.realize(xi)[:, 0]), exact_densities(field.mu)

    figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    errors = {}
    for panel, (i, j, order) in zip(panels, [(0, 0, 10), (1, 0, 4), (1, 1, 4)], strict=True):
        name = f"h{i + 1}{j + 1}"
        chaos = sf.collocation(lambda k, i=i, j=j: np.linalg.cholesky(k[0])[i, j], field, degree=order)
        values = chaos.predict(xi)["value"]
        errors[name] = np.sqrt(np.mean((values - exact[:, i, j]) ** 2) / exact[:, i, j].var())
        print(f"{name}: order {order} misses the exact map by {errors[name]:.1e} standard deviations")

        grid, density = densities[name]
        panel.hist(values, bins=grid[::5], density=True, log=True, alpha=0.5, label=f"chaos of order {order}")
        panel.plot(grid, density, "k", label="exact density")
        panel.set(xlabel=name, xlim=grid[density > 1e-4][[0, -1]], ylim=(1e-3, 1e3))
        panel.legend(frameon=False)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "maxent_chaos.png", dpi=100)
    plt.close(figure)
    return errors


if __name__ == "__main__":
    main()
