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
    run(whole, line, start_up)
