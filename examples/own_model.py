"""The drivers on a provider and a model written here: a buried channel in a leaky aquifer.

The aquifer is synthetic. A river holds its head at 1 along x = 0, and it leaks through its top:
-div(T grad h) + h / c = 0. The model is plain scikit-fem.
"""

from pathlib import Path

import numpy as np
import skfem
from skfem.helpers import dot, grad

import stochfem as sf

RESISTANCE = 0.5


class BuriedChannel(sf.RandomField):
    """Transmissivity 1, raised along a band of uncertain position, width and strength."""

    def __init__(self, mesh: sf.Mesh):
        self.mesh, self.dimension = mesh, 3

    def realize(self, xi):
        position, width, strength = np.asarray(xi).T[:, :, None]
        offset = self.mesh.centroids[:, 1] - (0.3 + 0.05 * position)
        band = np.exp(-((offset / (0.15 * np.exp(0.2 * width))) ** 2))
        return np.exp((2 + 0.3 * strength) * band)


def leaky_aquifer(mesh: sf.Mesh):
    """The model: a function from one transmissivity, a value for each cell, to named quantities."""
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementTriP1())
    river = np.flatnonzero(mesh.points[:, 0] == 0)

    @skfem.BilinearForm
    def form(u, v, w):
        return w.transmissivity * dot(grad(u), grad(v)) + u * v / RESISTANCE

    def model(transmissivity):
        matrix = form.assemble(basis, transmissivity=transmissivity[:, None])
        head = skfem.solve(*skfem.condense(matrix, x=np.ones(basis.N), D=river))
        return {"head": head, "river loss": (matrix @ head)[river].sum()}

    return model


def main(output: Path = Path("output"), cells: int = 24, samples: int = 512) -> dict:
    mesh = sf.box_mesh((2.0, 1.0), (2 * cells, cells), simplex=True)
    model, field = leaky_aquifer(mesh), BuriedChannel(mesh)

    sampled = sf.monte_carlo(model, field, samples=samples, seed=1, sampler="sobol")
    chaos = sf.collocation(model, field, design="sparse-grid", degree=3, validation=10, seed=1)
    shares = chaos["river loss"].total_sobol()
    print(sampled, chaos, sep="\n\n")
    print(
        "\nShares of the river loss's variance: position {:.0%}, width {:.0%}, strength {:.0%}".format(
            *shares
        )
    )

    sampled.write(output / "own_model.vtu")
    sf.plot(sampled, "head", path=output / "own_model.png")
    return {
        "without channel": model(np.ones(len(mesh.cells)))["river loss"],
        "sampled": sampled["river loss"],
        "chaos": chaos["river loss"],
    }


if __name__ == "__main__":
    main()
