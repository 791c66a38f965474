"""Heat in a fin whose conductivity and film coefficient are both uncertain."""

from pathlib import Path

import skfem
from scipy import stats
from skfem.helpers import dot, grad

import stochfem as sf

BASE = 80.0  # Degrees Celsius.
AIR = 20.0


@skfem.BilinearForm
def conduction(u, v, w):
    return w.k * dot(grad(u), grad(v))


def main(output: Path = Path("output"), cells: int = 20, samples: int = 2000) -> sf.Result:
    mesh = sf.box_mesh((0.04, 0.01), (4 * cells, cells))  # Metres.
    mesh = mesh.with_boundaries(exposed=lambda p: p[:, 0] > 0)
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementQuad1())
    exposed = basis.boundary("exposed")
    fin = sf.LinearProblem(
        basis,
        [conduction, (lambda u, v, w: w.film * u * v, exposed)],
        [(lambda v, w: w.film * AIR * v, exposed)],
        fixed="xmin",
        values=BASE,
    )
    inputs = sf.Inputs(
        k=sf.LogNormal(sf.LU(mesh, sf.Exponential(variance=0.1, length=0.01)), median=15.0),  # W / (m K).
        film=stats.lognorm(0.3, scale=60.0),  # W / (m2 K).
    )
    quantities = {"tip": lambda solution: solution.u_at([(0.04, 0.005)])[0]}
    result = sf.monte_carlo(fin, inputs, samples=samples, seed=1, quantities=quantities)
    result.write(output / "cooling_fin.vtu")
    sf.plot(result, "u", path=output / "cooling_fin.png")
    low, high = result["tip"].quantile([0.05, 0.95])
    print(f"{fin}\nWith 90% probability the tip is between {low:.1f} and {high:.1f} degrees.")
    return result


if __name__ == "__main__":
    main()
