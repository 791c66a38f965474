"""What a transient sample costs: in steady ones, and against a time loop on scikit-fem."""

import itertools

import harness
import numpy as np
import skfem
from scipy import interpolate, sparse
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import stochfem as sf

TIMES = np.geomspace(1e-5, 1, 50)
SAMPLES = 16
WELL = (0.5, 0.5)
GAMMA = 1 - np.sqrt(0.5)


def problem(**geometry):
    """A well in a square of 10,201 nodes between two rivers, at a log-variance of 2."""
    mesh = sf.box_mesh((1.0, 1.0), (100, 100), simplex=True)
    ks = sf.LogNormal(sf.LU(mesh, sf.Exponential(variance=2.0, length=0.1))).sample(SAMPLES, seed=1)
    flow = sf.Darcy(mesh, head={"xmin": 0.0, "xmax": 0.0}, wells=[(WELL, sf.Parameter("rate"))], **geometry)
    return flow, ks


def per_sample(model, ks, repeats=3, **values):
    model.solve_many(ks[:8], **values)
    return harness.timed(lambda: model.solve_many(ks, **values), repeats)[0] / len(ks)


def time_loop(mesh):
    """Second-order L-stable steps. Their length grows by ``growth`` every ``steps``, with one factor each."""
    theirs = mesh.to_skfem()
    basis = skfem.Basis(theirs, theirs.elem(), quadrature=(np.full((2, 1), 1 / 3), np.array([0.5])))
    form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    free = np.flatnonzero((mesh.points[:, 0] > 0) & (mesh.points[:, 0] < 1))
    mass = skfem.LinearForm(lambda v, w: v).assemble(basis)[free]
    load = -basis.point_source(np.array(WELL))[free]

    def solve(k, steps, growth):
        stiffness = form.assemble(basis, k=k[:, None])[free][:, free]
        step = TIMES[0] / steps
        times = [0.0]
        heads = [np.zeros(len(free))]
        while times[-1] < TIMES[-1]:
            scaled = mass / (GAMMA * step)
            matrix = (stiffness + sparse.diags(scaled)).tocsc()
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            for _ in range(min(steps, int((TIMES[-1] - times[-1]) / step) + 1)):
                stage = factor.solve(load + scaled * heads[-1])
                heads.append(
                    factor.solve(load + scaled * (heads[-1] + (stage - heads[-1]) * (1 / GAMMA - 1)))
                )
                times.append(times[-1] + step)
            step *= growth
        logs = np.log(times[1:])
        result = np.zeros((len(TIMES), basis.N))
        for row, at in zip(result, np.log(TIMES), strict=True):
            first = np.clip(np.searchsorted(logs, at) - 2, 0, len(logs) - 4)
            weights = interpolate.BarycentricInterpolator(logs[first : first + 4], np.eye(4))(at)
            row[free] = weights @ heads[first + 1 : first + 5]
        return result

    return solve


def error(head, exact):
    """The worst at any time, as a share of the drawdown at that time."""
    return (np.abs(head - exact).max(axis=1) / np.abs(exact).max(axis=1)).max()


def pumping_test():
    flow, ks = problem()
    model = sf.Transient(flow, storage=1.0, times=TIMES, initial=0.0, schedule={"rate": {0: -1.0}})
    ours = per_sample(model, ks)
    harness.report("50 times over five decades, a sample", 1e3 * ours, "ms")
    harness.report("  in steady samples", ours / per_sample(flow, ks, rate=-1.0), "x", most=15)
    exact = model.replace(tolerance=1e-8).solve(ks[0]).head
    accuracy = error(model.solve_many(ks[:1])[0].head, exact)
    harness.report("  its error", accuracy, most=model.tolerance)

    # The peer gets the quickest of several step plans that is as accurate.
    solve = time_loop(flow.mesh)
    runs = []
    for growth in (3, 6, 10):
        for steps in (round(4 * 1.3**i) for i in itertools.count()):
            seconds, head = harness.timed(lambda: solve(ks[0], steps, growth), 1)  # noqa: B023
            runs.append((seconds, error(head, exact)))
            if runs[-1][1] <= accuracy:
                break
    seconds, theirs = min(run for run in runs if run[1] <= accuracy)
    harness.report(
        f"  faster than a scikit-fem loop with an error of {theirs:.1e}", seconds / ours, "x", least=30
    )
    seconds, theirs = min(run for run in runs if run[1] <= model.tolerance)
    harness.report(f"  faster than one that only meets the tolerance, with {theirs:.1e}", seconds / ours, "x")


def seasons():
    flow, ks = problem()
    steady = per_sample(flow, ks, rate=-1.0)
    for months in (60, 240):
        rates = dict(enumerate(-np.random.default_rng(0).random(months)))
        model = sf.Transient(flow, storage=50.0, times=np.arange(1, months + 1), schedule={"rate": rates})
        harness.report(f"{months} changes and times, in steady samples", per_sample(model, ks) / steady, "x")


def water_table():
    flow, ks = problem(bottom=-10.0)
    arguments = {"storage": 1e-3, "specific_yield": 0.2, "initial": 0.0, "schedule": {"rate": {0: -2.0}}}
    model = sf.Transient(flow, times=0.02 * TIMES, **arguments)
    ratio = per_sample(model, ks[:8], repeats=1) / per_sample(flow, ks, rate=-2.0)
    harness.report("Unconfined, 50 times over five decades, in steady unconfined samples", ratio, "x")


if __name__ == "__main__":
    harness.run(pumping_test, seasons, water_table)
