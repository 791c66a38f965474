"""The cost of MaxEnt tensors and of fields from the Ito equation."""

from harness import report, run, timed  # isort: skip

import numpy as np

import stochfem as sf


def tensor_map() -> None:
    """From germs to tensors, against drawing as many normal numbers with NumPy's default generator."""
    mesh = sf.box_mesh((20.0, 20.0), (100, 100))
    germ = sf.KarhunenLoeve(mesh, sf.SeparableExponential(length=4.0), terms=10, method="analytic")
    rng = np.random.default_rng(0)
    distinct = {"alpha": rng.uniform(5, 100, 10_000), "tau": rng.uniform(0, 1000, (10_000, 2))}
    cases = [
        ("2D, tau = 0", 2, {"alpha": 60}, 10),
        ("2D, tau = 500", 2, {"alpha": 60, "tau": 500}, 10),
        ("2D, alpha and tau differ in each of 10,000 cells", 2, distinct, None),
        ("3D, tau = 500", 3, {"alpha": 60, "tau": 500}, None),
    ]
    for name, dim, parameters, target in cases:
        set_up, field = timed(lambda d=dim, p=parameters: sf.MaxEntTensor(germ, mean=np.eye(d), **p), 2)
        drawing, germs = timed(lambda d=dim: rng.standard_normal((100, d * (d + 1) // 2, 10_000)))
        mapping, _ = timed(lambda f=field, g=germs: f._tensors(g))
        report(f"{name}: map over draw", mapping / drawing, "x", most=target)
        report("  a tensor", 1e3 * mapping, "ns")
        report("  set-up", set_up, "s")


def elasticity() -> None:
    """1,000 fields on the paper's line, in 100 cells, with the pilot run."""
    mesh = sf.box_mesh(100.0, 100)
    for kernel in (sf.SincSquared(length=20.0), sf.Exponential(length=20.0)):
        seconds, _ = timed(lambda k=kernel: sf.IsotropicElasticity(sf.LU(mesh, k)).sample(1000, seed=1))
        report(f"1,000 elasticity fields, {type(kernel).__name__}", seconds, "s", most=10)


if __name__ == "__main__":
    run(tensor_map, elasticity)
