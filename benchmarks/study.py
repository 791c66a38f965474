"""Whole studies, from the mesh to the statistics, and the cost of starting up."""

from harness import OUTPUT, peer, report, run, timed  # isort: skip

import os
import subprocess
import sys
import tempfile
import time

import flow_peers as peers
import meshio
import numpy as np
from meshing import unstructured
from scipy import stats

import stochfem as sf

FIELDS, PEER_FIELDS = 1000, 40


def _ours(path, samples):
    """The result, and the seconds that each stage took."""
    stages = {}
    stages["read the mesh"], mesh = timed(lambda: sf.read_mesh(path), 1)
    stages["factor the covariance"], field = timed(
        lambda: sf.LogNormal(sf.LU(mesh, sf.Exponential(length=0.1))), 1
    )
    stages["set up the flow"], flow = timed(lambda: sf.Darcy(mesh, head=peers.SIDES), 1)
    stages["Monte Carlo"], result = timed(
        lambda: sf.monte_carlo(flow, field, samples=samples, seed=1, workers=1), 1
    )
    stages["write the VTK file"], _ = timed(lambda: result.write(OUTPUT / "study.vtu"), 1)
    return result, stages, field, flow


def whole():
    """1,000 untruncated fields on 10,000 nodes, against GSTools' default generator with scikit-fem."""
    mesh, path = unstructured(10_000), OUTPUT / "square.msh"
    meshio.write_points_cells(
        path, np.pad(mesh.points, ((0, 0), (0, 1))), [("triangle", mesh.cells)], file_format="gmsh"
    )
    _ours(path, 8)  # Loads libraries and compiled code, as the peer's imports are left out too.
    result, stages, field, flow = min(
        (_ours(path, FIELDS) for _ in range(3)), key=lambda r: sum(r[1].values())
    )
    total = sum(stages.values())
    drawing, ks = timed(lambda: field.sample(64, seed=1))
    stages["  drawing fields"] = drawing * FIELDS / 64
    stages["  assembling and solving"] = timed(lambda: flow.solve_many(ks))[0] * FIELDS / 64
    stages["  statistics and the rest"] = stages["Monte Carlo"] - sum(list(stages.values())[-2:])
    for name, seconds in stages.items():
        report(f"{name} ({100 * seconds / total:.0f}%)", seconds, "s")
    report("stochfem, in all", total, "s")

    if (gstools := peer("gstools")) is None:
        return
    generator, solver = gstools.SRF(gstools.Exponential(dim=2, var=1, len_scale=0.1)), peers.scikit_fem(mesh)
    start = time.perf_counter()
    heads = np.array([solver(np.exp(generator(mesh.centroids.T, seed=i)))() for i in range(PEER_FIELDS)])
    theirs = (time.perf_counter() - start) * FIELDS / PEER_FIELDS
    report(f"GSTools and scikit-fem, from {PEER_FIELDS} fields, no set-up or files", theirs, "s")
    centre = np.argmin(np.abs(mesh.points - 0.5).sum(axis=1))
    mean, std = result["head"].mean[centre], result["head"].std[centre]
    distance = abs(heads[:, centre].mean() - mean) / (std / np.sqrt(PEER_FIELDS))
    report("mean heads at the centre differ by", distance, "errors", most=3)
    report("ratio of their deviations there", heads[:, centre].std(ddof=1) / std)
    report("speed-up", theirs / total, "x", least=100)


def _least_seconds(works, rounds=5):
    """The least processor time of each, taken in turns so that all meet the same machine."""

    def seconds(work):
        start = time.process_time()
        work()
        return time.process_time() - start

    return np.min([[seconds(work) for work in works] for _ in range(rounds)], axis=0)


def sample(samples=1024):
    """A sample of a whole study on 10,000 nodes (LU, statistics of head and flux, two probes), in solves."""
    mesh = unstructured(10_000)
    field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=0.1)))
    flow = sf.Darcy(mesh, head=peers.SIDES)
    probes = {"west": lambda s: s.head_at([0.3, 0.5])[0], "east": lambda s: s.head_at([0.7, 0.5])[0]}
    ks = field.sample(64, seed=1)

    def study():
        return sf.monte_carlo(flow, field, samples=samples, seed=1, quantities=probes, workers=1)

    expected = [probes["west"](solution) for solution in flow.solve_many(ks)]
    report("largest difference in a probe", np.abs(study()["west"].samples[:64] - expected).max(), most=1e-10)
    solving, drawing, whole = _least_seconds(
        [
            lambda: [len(flow.solve_many(ks)) for _ in range(samples // 64)],
            lambda: [len(field.sample(16, seed=1, start=start)) for start in range(0, samples, 16)],
            study,
        ]
    )
    report("a solve", 1e3 * solving / samples, "ms")
    report("drawing a field, in solves", drawing / solving)
    report("statistics, probes and the rest, in solves", (whole - solving - drawing) / solving)
    report("a sample, in solves", whole / solving, most=1.45)


def uncertain_inputs(samples=512):
    """A study with an uncertain K, stage, recharge field and well rate, over one with K alone."""
    mesh = unstructured(10_000)
    k = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=0.1)))
    recharge = sf.LogNormal(sf.LU(mesh, sf.Exponential(variance=0.1, length=0.3)))
    inputs = sf.Inputs(k=k, stage=stats.norm(1, 0.1), recharge=recharge, rate=stats.norm(-0.2, 0.02))

    def aquifer(stage, recharge, rate):
        return sf.Darcy(mesh, head={"xmin": stage, "xmax": 0.0}, source=recharge, wells=[((0.6, 0.5), rate)])

    fixed = aquifer(1.0, 1.0, -0.2)
    uncertain = aquifer(*map(sf.Parameter, ("stage", "recharge", "rate")))
    first = {name: values[0] for name, values in inputs.sample(1, seed=1).items()}
    rebuilt = aquifer(first["stage"], first["recharge"], first["rate"]).solve(first["k"])
    found = sf.monte_carlo(uncertain, inputs, samples=2, seed=1)["outflow:xmax"].samples[0]
    report("difference from a model rebuilt for the sample", abs(found - rebuilt.outflow["xmax"]), most=1e-9)
    alone, several, drawing = _least_seconds(
        [
            lambda: sf.monte_carlo(fixed, k, samples=samples, seed=1, workers=1),
            lambda: sf.monte_carlo(uncertain, inputs, samples=samples, seed=1, workers=1),
            lambda: [len(recharge.sample(16, seed=1, start=start)) for start in range(0, samples, 16)],
        ]
    )
    report("K alone, a sample", 1e3 * alone / samples, "ms")
    report(
        "four inputs over K alone, beyond drawing the second field",
        (several - drawing) / alone,
        "x",
        most=1.25,
    )


def line():
    """Comeau's 10,000 samples on 100 cells, against his Cholesky sampler and the closed form in NumPy."""
    samples, cells = 10_000, 100

    def ours():
        mesh = sf.box_mesh(10.0, cells)
        field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=4.0)))
        flow = sf.Darcy(mesh, head={"xmin": 7.0, "xmax": 5.0})
        return sf.monte_carlo(flow, field, samples=samples, seed=1, workers=1)["head"].variance[cells // 2]

    def bare():
        x = (np.arange(cells) + 0.5) * 10 / cells
        factor = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / 4))
        resistance = np.exp(-np.random.default_rng(1).standard_normal((samples, cells)) @ factor.T).cumsum(
            axis=1
        )
        head = 7 - 2 * resistance / resistance[:, -1:]
        return head.var(axis=0)[cells // 2 - 1]

    (seconds, variance), (reference, expected) = timed(ours, 9), timed(bare, 9)
    report(f"stochfem (variance at mid-length {variance:.4f})", 1e3 * seconds, "ms")
    report(f"NumPy (variance at mid-length {expected:.4f})", 1e3 * reference, "ms")
    report("ratio", seconds / reference, "x", most=3)


def start_up():
    def seconds(program, repeats, **variables):
        command = [sys.executable, "-c", f"import stochfem as sf; {program}"]
        return timed(lambda: subprocess.run(command, check=True, env=os.environ | variables), repeats)[0]

    flow = "sf.Darcy(sf.box_mesh((1, 1), (9, 9)), head={'xmin': 1, 'xmax': 0})"
    report("Python and import stochfem", seconds("", 5), "s", most=1)
    with tempfile.TemporaryDirectory() as cache:
        report(
            "a first solve, with an empty cache", seconds(f"{flow}.solve(1)", 1, NUMBA_CACHE_DIR=cache), "s"
        )
        for when in ("with an empty cache", "in a second process"):
            report(
                f"a first solve_many, {when}",
                seconds(f"{flow}.solve_many([1])", 1, NUMBA_CACHE_DIR=cache),
                "s",
            )


if __name__ == "__main__":
    run(whole, sample, uncertain_inputs, line, start_up)
