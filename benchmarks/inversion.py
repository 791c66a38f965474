"""Conditioning on heads: a published benchmark, a comparison with an ensemble smoother, and a large case."""

from harness import peak_memory, peer, report, run, timed  # isort: skip

import time

import flow_peers as peers
import numpy as np
from meshing import unstructured

import stochfem as sf

# Posterior means of k in the well-determined blocks, numbered with x fastest, and in the others, from a
# transcription of Aristoff and Bangerth (SIAM Review, 2023). Its blocks 1 and 8 break the symmetry.
TIGHT = {
    2: 0.97738, 3: 0.882007, 4: 0.971859, 5: 0.947832, 6: 1.08529, 9: 0.0937215, 10: 0.1157992, 15: 1.08151,
    16: 0.977449, 17: 0.1157962, 23: 0.949863, 24: 0.881977, 31: 0.988806, 32: 0.9719, 39: 0.987809,
    40: 0.947816, 47: 0.914212, 48: 1.08521, 55: 0.933451, 57: 1.08143, 58: 0.949869, 59: 0.98877,
    60: 0.987866, 61: 0.914247, 62: 0.933426, 63: 1.59984,
}  # fmt: skip
LOOSE = {
    0: 76.32, 7: 11.39, 11: 0.5815, 12: 0.9472, 13: 6.258, 14: 9.334, 18: 0.461, 19: 267.01, 20: 30.87,
    21: 7.189, 22: 12.39, 25: 0.5828, 26: 267.72, 27: 369.35, 28: 234.59, 29: 13.29, 30: 22.36, 33: 0.9509,
    34: 30.76, 35: 233.93, 36: 1.169, 37: 0.8327, 38: 88.52, 41: 6.26, 42: 7.119, 43: 13.2, 44: 0.8327,
    45: 176.73, 46: 283.38, 49: 9.386, 50: 12.44, 51: 22.5, 52: 88.57, 53: 283.41, 54: 218.65, 56: 11.35,
}  # fmt: skip
AROUND = {"xmin": 0.0, "xmax": 0.0, "ymin": 0.0, "ymax": 0.0}

MEMBERS = 200
PEER_MEMBERS = 1000
PEER_STEPS = 5  # The default of iterative_ensemble_smoother.
PEER_TIMED = 16
NOISE = 0.01
LENGTH = 0.1


class Blocks(sf.RandomField):
    """``k = exp(4 + 2 xi)`` on 8 x 8 blocks of the unit square."""

    dimension = 64

    def __init__(self, mesh):
        self.mesh = mesh
        self.block = (8 * mesh.centroids).astype(int) @ [1, 8]
        self.order = np.argsort(self.block, kind="stable")

    def realize(self, xi):
        return np.exp(4 + 2 * xi)[:, self.block]

    def pullback(self, xi, weights):
        return 2 * np.exp(4 + 2 * xi) * weights[:, self.order].reshape(len(xi), 64, -1).sum(axis=2)


def _membrane(cells):
    mesh = sf.box_mesh((1.0, 1.0), (cells, cells))
    return sf.Darcy(mesh, head=AROUND, source=10.0), Blocks(mesh)


def _benchmark_heads():
    """The benchmark's 169 heads, made as its authors did: from two inclusions, on a much finer mesh."""
    points = np.array([(i / 14, j / 14) for i in range(1, 14) for j in range(1, 14)])
    k = np.ones(64)
    k[[9, 10, 17, 18]] = 0.1
    k[[45, 46, 53, 54]] = 10.0
    flow, blocks = _membrane(256)
    return sf.Observed("head", flow.solve(k[blocks.block]).head_at(points), at=points, std=0.05)


def aristoff_bangerth():
    """64 blocks from 169 heads by "mcmc", against the published posterior means.

    The benchmark's prior has a median of 55 where the truth is mostly 1, so infer warns of the data's range.
    """
    data = _benchmark_heads()
    flow, prior = _membrane(32)
    sf.infer(flow, prior, sf.Observed("head", 0.0, at=(0.5, 0.5), std=1.0), samples=8, seed=1)  # Compiles.
    seconds, posterior = timed(
        lambda: sf.infer(flow, prior, data, samples=8000, method="mcmc", seed=1, workers=1), 1
    )
    means = np.exp(4 + 2 * posterior.xi).mean(axis=0)
    errors = {block: 100 * abs(means[block] / mean - 1) for block, mean in (TIGHT | LOOSE).items()}
    report(f"8,000 members from {posterior.solves:,} gradients", seconds, "s", most=120)
    report("largest error of a tight block's mean", max(errors[block] for block in TIGHT), "%", most=2)
    report("median error of all blocks", np.median(list(errors.values())), "%", most=5)
    report("effective samples in the worst block", posterior.diagnostics["ess"], least=1000)
    report("worst R-hat", posterior.diagnostics["r_hat"], most=1.01)


def _synthetic(mesh, count):
    """A flow across the unit square, its prior, and noisy heads from one draw of that."""
    flow = sf.Darcy(mesh, head=peers.SIDES)
    prior = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=LENGTH)))
    generator = np.random.default_rng(1)
    points = generator.uniform(0.05, 0.95, (count, 2))
    (truth,) = flow.solve_many(prior.sample(1, seed=99))
    heads = truth.head_at(points) + NOISE * generator.standard_normal(count)
    return flow, prior, sf.Observed("head", heads, at=points, std=NOISE)


def smoother():
    """200 members on 10,000 nodes with 50 heads, against GSTools, scikit-fem and an ensemble smoother.

    The peer's fields and solves are timed on 16 members and scaled. To find its misfit in reasonable time,
    its 1,000 members are then drawn and solved by stochfem, and updated by the peer itself.
    """
    mesh = unstructured(10_000)
    flow, prior, data = _synthetic(mesh, 50)
    sf.infer(flow, prior, sf.Observed("head", 0.5, at=(0.5, 0.5), std=1.0), samples=8, seed=1)  # Compiles.

    def ours():
        field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=LENGTH)))
        return sf.infer(sf.Darcy(mesh, head=peers.SIDES), field, data, samples=MEMBERS, seed=1, workers=1)

    seconds, posterior = timed(ours, 1)
    report(f"{MEMBERS} members from {posterior.solves:,} solves, with the set-up", seconds, "s", most=60)
    gstools = peer("gstools")
    smoothers = peer("iterative_ensemble_smoother")
    if gstools is None or smoothers is None:
        return
    generator = gstools.SRF(gstools.Exponential(dim=2, var=1, len_scale=LENGTH))
    solver = peers.scikit_fem(mesh)
    drawing, fields = timed(lambda: [generator(mesh.centroids.T, seed=i) for i in range(PEER_TIMED)], 1)
    solving, _ = timed(lambda: [solver(np.exp(field))() for field in fields], 1)

    def simulated(logs):
        parts = (flow.solve_many(np.exp(part.T)) for part in np.array_split(logs, len(logs.T) // 40, axis=1))
        return np.array([solution.head_at(data.at) for part in parts for solution in part]).T

    logs = prior.gaussian.sample(PEER_MEMBERS, seed=1).T
    update = smoothers.ESMDA(data.std**2, np.array(data.values), alpha=PEER_STEPS, seed=1)
    updating = 0.0
    for _ in range(PEER_STEPS):
        heads = simulated(logs)
        start = time.perf_counter()
        update.prepare_assimilation(Y=heads)
        logs = update.assimilate_batch(X=logs)
        updating += time.perf_counter() - start
    misfit = np.median(np.sum(((simulated(logs).T - data.values) / data.std) ** 2, axis=1))
    theirs = (drawing + (PEER_STEPS + 1) * solving) * PEER_MEMBERS / PEER_TIMED + updating
    report(f"the peer's {PEER_MEMBERS:,} members, scaled from {PEER_TIMED}, no set-up", theirs, "s")
    report("the peer's median misfit, for 50 data", misfit)
    report("ours", np.median(posterior.misfit), most=misfit)
    report("speed-up", theirs / seconds, "x", least=30)


def _large_posterior():
    flow, prior, data = _synthetic(sf.box_mesh((1.0, 1.0), (500, 400)), 500)
    seconds, posterior = timed(lambda: sf.infer(flow, prior, data, samples=8, seed=1, workers=1), 1)
    return seconds, np.median(posterior.misfit)


def large():
    """200,000 cells and 500 heads. Eight members are one batch; each further one adds its xi and k, twice."""
    gigabytes, (seconds, misfit) = peak_memory(_large_posterior)
    report("the mode and eight members", seconds, "s")
    report("their median misfit, for 500 data", misfit, most=600)
    report("peak memory", gigabytes, "GB", most=4)


if __name__ == "__main__":
    run(aristoff_bangerth, smoother, large)
