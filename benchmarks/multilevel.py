"""Multilevel Monte Carlo against plain sampling, rare events, and how often their errors cover the truth."""

import harness  # isort: skip

import numpy as np
from scipy import stats

import stochfem as sf

TOLERANCE = 0.002
PLAIN_SAMPLES = 256
SEEDS = range(100)
HEADS = {"xmin": 1.0, "xmax": 0.0}


def race(label: str, levels: list, name: str, tolerance: float, least: float | None = None) -> None:
    """Plain sampling on the finest mesh is timed on a few samples, and scaled to the same error."""
    sf.monte_carlo(*levels[0], samples=64, seed=0, workers=1)
    ours, result = harness.timed(lambda: sf.multilevel(levels, tolerance=tolerance, seed=1, workers=1), 1)

    def plain(samples: int) -> sf.Result:  # With no histograms of fields, which multilevel does not keep.
        return sf.monte_carlo(
            *levels[-1], samples=samples, seed=2, workers=1, quantities=dict.fromkeys(["head", "flux"])
        )

    set_up = harness.timed(lambda: plain(32), 2)[0]
    seconds, peer = harness.timed(lambda: plain(32 + PLAIN_SAMPLES), 1)
    found = result[name]
    assert abs(found.mean - peer[name].mean) < 4 * np.hypot(found.error, peer[name].error), "the means differ"
    needed = found.variance / found.error**2
    print(result.levels)
    harness.report(f"{label}: multilevel on {len(result.levels)} of {len(levels)} levels", ours, "s")
    harness.report(f"{label}: bias over the mean", found.bias / abs(found.mean))
    speed_up = (seconds - set_up) / PLAIN_SAMPLES * needed / ours
    harness.report(f"{label}: over {needed:,.0f} plain samples", speed_up, "x", least=least)


def squares(provider) -> list:
    meshes = [sf.box_mesh((1, 1), (cells, cells)) for cells in (8, 16, 32, 64, 128, 256)]
    field = sf.LogNormal(provider(meshes[-1]))
    return [(sf.Darcy(mesh, head=HEADS), field.averaged(mesh)) for mesh in meshes]


def expansion(mesh: sf.Mesh) -> sf.KarhunenLoeve:
    return sf.KarhunenLoeve(mesh, sf.SeparableExponential(length=0.3), terms=1400, method="analytic")


def square() -> None:
    levels = squares(expansion)
    race("Karhunen-Loeve", levels, "outflow:xmax", TOLERANCE, least=50)
    flows = [
        np.array([solution.outflow["xmax"] for solution in flow.solve_many(field.sample(512, seed=3))])
        for flow, field in levels[:-1]
    ]
    for cells, difference in zip((16, 32, 64, 128), np.diff(flows, axis=0), strict=True):
        harness.report(f"Variance of the difference at {cells} cells a side, 512 samples", difference.var())


def square_lu() -> None:
    race("LU", squares(lambda mesh: sf.LU(mesh, sf.Exponential(length=0.3))), "outflow:xmax", 4 * TOLERANCE)


def aquifer() -> None:
    meshes = [sf.example_mesh("aquifer")]
    meshes += [meshes[0].refined(), meshes[0].refined().refined()]
    kernel = sf.Exponential(length=(900, 300), angles=np.radians(30))
    field = sf.LogNormal(sf.KarhunenLoeve(meshes[-1], kernel, terms=100), median=1e-4)
    levels = [(sf.Darcy(mesh, head={"river": 12.0, "lake": 10.0}), field.averaged(mesh)) for mesh in meshes]
    race("Aquifer", levels, "outflow:lake", 2 * TOLERANCE)


def rare() -> None:
    mesh = sf.box_mesh(1.0, 512)
    variance = np.log(1.01)
    gaussian = sf.KarhunenLoeve(mesh, sf.Exponential(variance, 0.01), terms=150, method="analytic")
    field = sf.LogNormal(gaussian, median=np.exp(-variance / 2))
    flow = sf.Darcy(mesh, head={"xmin": 0}, source=1.0)
    for label, quantity, at in (("adjoint", "head", [1.0]), ("differences", lambda s: s.head[-1], None)):
        events = [
            sf.rare_event(flow, field, quantity, at=at, above=0.535, tolerance=0.05, seed=seed, workers=1)
            for seed in range(20)
        ]
        mean = np.mean([event.probability for event in events])
        harness.report(f"Column, {label}: mean of 20 seeds over the reference 1.585e-4", mean / 1.585e-4)
        harness.report(f"Column, {label}: most solves to 5%", max(e.solves for e in events), most=3000)


def cover(label: str, estimates: list[tuple[float, float]], truth: float) -> None:
    values, errors = np.transpose(estimates)
    least = stats.binom.ppf(0.01, len(values), 0.95)
    harness.report(
        f"{label}: seeds within 1.96 errors", np.sum(abs(values - truth) < 1.96 * errors), least=least
    )
    harness.report(f"{label}: mean over the truth", values.mean() / truth)


def coverage() -> None:
    meshes = [sf.box_mesh(1.0, cells) for cells in (4, 16, 64, 256)]
    field = sf.LogNormal(sf.LU(meshes[-1], sf.Exponential(length=0.3)))
    levels = [(lambda k: np.mean(1 / k), field.averaged(mesh)) for mesh in meshes]
    found = [sf.multilevel(levels, tolerance=0.02, seed=seed)["value"] for seed in SEEDS]
    cover("Multilevel, harmonic mean", [(each.mean, each.error) for each in found], np.exp(0.5))

    problems = {
        "linear in 1,000 inputs": (1000, lambda x: x.sum() / np.sqrt(1000), stats.norm.isf(1e-6), 1e-6),
        "two ways": (10, lambda x: max(x[0], -x[1] - 0.1), 4, 1 - stats.norm.cdf(4) * stats.norm.cdf(4.1)),
    }
    for label, (dimension, model, threshold, truth) in problems.items():
        white = White(dimension)
        for method in ("importance", "subset"):
            options = {
                "above": threshold,
                "method": method,
                "tolerance": 0.1 if method == "importance" else 0.2,
            }
            events = [sf.rare_event(model, white, "value", seed=seed, **options) for seed in SEEDS]
            cover(f"{method}, {label}", [(event.probability, event.error) for event in events], truth)
            harness.report(f"{method}, {label}: solves", np.median([event.solves for event in events]))


class White(sf.RandomField):
    """The inputs themselves."""

    def __init__(self, dimension: int) -> None:
        self.mesh = sf.box_mesh(1.0, dimension)
        self.dimension = dimension

    def realize(self, xi: np.ndarray) -> np.ndarray:
        return xi


if __name__ == "__main__":
    harness.run(square, square_lu, aquifer, rare, coverage)
