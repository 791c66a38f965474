"""What parameters, a water table and a gradient add to the time of a sample, on 10,000 nodes."""

from harness import report, run, timed  # isort: skip

import numpy as np
from meshing import unstructured
from scipy import stats

import stochfem as sf
from stochfem._model import Probe, batch_solver

HEADS = {"xmin": 20.0, "xmax": 12.0}


def square():
    """A square of 1 km, with a river across it."""
    unit = unstructured(10_000, 2)
    return sf.Mesh(1000 * unit.points, unit.cells).with_regions(river=lambda p: abs(p[:, 0] - 700) < 20)


def conductivity(mesh, variance):
    return sf.LogNormal(sf.LU(mesh, sf.Exponential(variance, 150.0)), median=5.0)


def in_turn(*works, rounds=5):
    """The shortest time of each piece of work. Taking turns shares any disturbance among them."""
    return np.min([[timed(work, 1)[0] for work in works] for _ in range(rounds)], axis=0)


def parameters():
    """A study of K, a stage, a recharge field and a rate, against one of K alone."""
    mesh = square()
    k = conductivity(mesh, 1.0)
    recharge = sf.LogNormal(sf.LU(mesh, sf.Exponential(0.1, 300.0)), median=5e-4)
    fixed = sf.Darcy(mesh, head=HEADS, source=5e-4, wells=[((300, 300), -40.0)])
    uncertain = fixed.replace(
        head=HEADS | {"xmax": sf.Parameter("stage")},
        source=sf.Parameter("recharge"),
        wells=[((300, 300), sf.Parameter("rate"))],
    )
    inputs = sf.Inputs(k=k, stage=stats.norm(12, 0.3), recharge=recharge, rate=stats.norm(-40, 4))
    samples = 512
    alone, together, drawing = in_turn(
        lambda: sf.monte_carlo(fixed, k, samples=samples, seed=1, workers=1, progress=False),
        lambda: sf.monte_carlo(uncertain, inputs, samples=samples, seed=1, workers=1, progress=False),
        lambda: [recharge.sample(32, seed=1, start=start) for start in range(0, samples, 32)],
        rounds=3,
    )
    own = {name: values[0] for name, values in inputs.sample(1, seed=1).items()}
    rebuilt = fixed.replace(
        head=HEADS | {"xmax": own["stage"]}, source=own["recharge"], wells=[((300, 300), own["rate"])]
    )
    in_lanes = uncertain.solve_many([own["k"]], **{name: own[name] for name in ("stage", "recharge", "rate")})
    np.testing.assert_allclose(in_lanes[0].head, rebuilt.solve(own["k"]).head, rtol=1e-9)
    report("A sample of K alone", 1e3 * alone / samples, "ms")
    report(
        "Four inputs over K alone, less drawing the second field",
        (together - drawing) / alone,
        "x",
        most=1.25,
    )


def water_table():
    """Unconfined samples at a log-variance of 2, against confined ones."""
    mesh = square()
    x, y = mesh.centroids.T
    hill = 25 * np.exp(-((x - 450) ** 2 + (y - 500) ** 2) / 150**2)
    rough = 5 + 3 * np.sin(x / 70) * np.cos(y / 90) + np.random.default_rng(0).uniform(-1, 1, len(x))
    confined = sf.Darcy(mesh, head=HEADS, source=3e-4, thickness=15.0)
    cases = {
        "A flat bottom": {"bottom": 0.0},
        "A sloping bottom": {"bottom": 10 - 0.01 * x},
        "A rough bottom, and a river with a bed": {"bottom": rough, "leakage": {"river": (0.01, 14.0, 13.5)}},
        "Rain on a hill of bedrock that rises above the water": {"bottom": hill},
        "That hill without rain": {"bottom": hill, "source": 0.0},
    }
    ks = conductivity(mesh, 2.0).sample(32, seed=1)
    for name, arguments in cases.items():
        flow = confined.replace(thickness=None, **arguments)
        solutions = flow.solve_many(ks)
        np.testing.assert_allclose(solutions[0].outflow["xmax"], flow.solve(ks[0]).outflow["xmax"], rtol=1e-7)
        plain, unconfined = in_turn(lambda: confined.solve_many(ks), lambda: flow.solve_many(ks), rounds=3)  # noqa: B023
        dry = np.mean([solution.dry.mean() for solution in solutions])
        report(f"{name} ({dry:.0%} dry)", unconfined / plain, "x", most=8)


def gradient():
    """Fifty heads with the gradient of a weighted sum of them, against a plain solve."""
    mesh = square()
    flow = sf.Darcy(mesh, head=HEADS, source=5e-4)
    ks = conductivity(mesh, 1.0).sample(8, seed=1)
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 1000, (50, 2))
    weights = rng.normal(size=(8, 50))
    observer = batch_solver(flow, {"k": ks[:1]}).observer([Probe("head", points)])

    def with_gradient():
        with observer.linearise({"k": ks}) as linear:
            return linear.pullback(weights)["k"]

    step = 1e-5 * ks[0] * rng.normal(size=ks.shape[1])
    ahead, behind = (flow.solve(ks[0] + way * step).head_at(points) @ weights[0] for way in (1, -1))
    np.testing.assert_allclose(with_gradient()[0] @ step, (ahead - behind) / 2, rtol=1e-4)
    plain, both = in_turn(lambda: flow.solve_many(ks), with_gradient, rounds=30)
    report("A solve", 1e3 * plain / 8, "ms")
    report("A solve with its gradient, in solves", both / plain, "x", most=1.5)


if __name__ == "__main__":
    run(parameters, water_table, gradient)
