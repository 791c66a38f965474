"""The drivers: accuracy for the solves spent, their own overhead, scaling, memory, and chaos fits."""

import functools
import logging
import multiprocessing
import time
import warnings
from contextlib import contextmanager

import harness
import numpy as np
from harness import OUTPUT, peak_memory, peer, report, timed
from meshing import unstructured

import stochfem as sf

HEADS = {"xmin": 1.0, "xmax": 0.0}


def square_study(mesh, terms, variance=1.0):
    kernel = sf.Exponential(variance=variance, length=0.5)
    return sf.Darcy(mesh, head=HEADS), sf.LogNormal(sf.KarhunenLoeve(mesh, kernel, terms=terms))


def convergence():
    """Error of the head's mean and deviation against solves, for every method: 8 inputs, variance 1."""
    import matplotlib.pyplot as plt

    flow, field = square_study(unstructured(400), 8)
    exact = sf.collocation(flow, field, design="sparse-grid", degree=6)["head"]

    def errors(results):
        heads = [result["head"] for result in results]
        missed = [[head.mean - exact.mean, head.std - exact.std] for head in heads]
        return results[0].solves, *np.sqrt(np.mean(np.square(missed), axis=(0, 2)) / exact.variance.mean())

    def sampled(sampler, samples):
        return [sf.monte_carlo(flow, field, samples=samples, seed=s, sampler=sampler) for s in range(8)]

    def fitted(design, degree, seeds=1, **more):
        return [
            sf.collocation(flow, field, design=design, degree=degree, seed=s, **more) for s in range(seeds)
        ]

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The coarse fits say they are.
        curves = {
            "random": [errors(sampled("random", 4**k)) for k in range(2, 8)],
            "sobol": [errors(sampled("sobol", 4**k)) for k in range(2, 8)],
            "pcm, even degree": [errors(fitted("pcm", degree)) for degree in (2, 4, 6)],
            "pcm, odd degree": [errors(fitted("pcm", degree)) for degree in (1, 3, 5)],
            "sparse-grid": [errors(fitted("sparse-grid", degree)) for degree in (1, 2, 3, 4)],
            "regression": [errors(fitted("regression", degree, 3)) for degree in (1, 2, 3, 4, 5)],
            "lars, degree 3": [errors(fitted("lars", 3, samples=n)) for n in (30, 60, 120)],
        }
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for name, curve in curves.items():
        solves, *columns = np.transpose(curve)
        for panel, column in zip(panels, columns, strict=True):
            panel.loglog(solves, column, "o-", markersize=4, label=name)
        for count, mean, std in curve:
            report(f"{name}, {count} solves: error of the mean {mean:.1e}, of the std", std)
    for panel, title in zip(panels, ("mean of the head", "standard deviation of the head"), strict=True):
        panel.set(title=title, xlabel="solves")
        panel.grid(alpha=0.25)
    panels[0].set_ylabel("RMS error / RMS standard deviation")
    panels[1].legend(frameon=False, fontsize=9)
    figure.savefig(OUTPUT / "driver_convergence.png", dpi=100)


def scaling():
    """What the driver adds to drawing and solving at 10,000 nodes, and what a second worker gives."""
    flow, field = square_study(unstructured(10_000), 40)
    samples = 3072

    def unreduced():
        for start in range(0, samples, 32):
            flow.solve_many(field.sample(32, seed=1, start=start))

    def study(workers):
        return timed(lambda: sf.monte_carlo(flow, field, samples=samples, seed=1, workers=workers), 2)[0]

    bare, one, two = timed(unreduced, 2)[0], study(1), study(2)
    report("drawing and solving alone", 1e3 * bare / samples, "ms")
    report("monte_carlo, one worker", 1e3 * one / samples, "ms")
    report("Darcy: two workers over one", one / two, "x", least=1.7)

    def python_model(k):
        return sum(i % 7 for i in range(2_000_000)) * k[0]

    one, two = (
        timed(lambda n=n: sf.monte_carlo(python_model, field, samples=240, seed=1, workers=n), 1)[0]
        for n in (1, 2)
    )
    report(f"a Python function ({one:.0f} s in all): two processes over one", one / two, "x", least=1.7)


def _serve_cluster(pipe):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        pipe.send(cluster.scheduler_address)
        pipe.poll(None)  # Until the other end is closed.


@contextmanager
def _cluster():
    """The address of two Dask workers whose scheduler, as on a real cluster, is not in this process."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    server = context.Process(target=_serve_cluster, args=(theirs,))
    server.start()
    theirs.close()
    with ours:
        yield ours.recv()
    server.join()


def dask_share(samples=24_000):
    """The calling process's processor time beside the workers', at 10,000 nodes. It caps the useful cores."""
    if (distributed := peer("distributed")) is None:
        return
    flow, field = square_study(unstructured(10_000), 40)
    with _cluster() as address, distributed.Client(address) as client:

        def study(count):
            """The result, and the seconds of the calling process and of the workers."""
            before = np.array([time.process_time(), sum(client.run(time.process_time).values())])
            result = sf.monte_carlo(flow, field, samples=count, seed=1, executor=client)
            return result, [time.process_time(), sum(client.run(time.process_time).values())] - before

        client.wait_for_workers(2)
        study(64)  # Loads the libraries and the compiled code everywhere.
        result, short = study(samples // 12)
        _, long = study(samples)
    local = sf.monte_carlo(flow, field, samples=samples // 12, seed=1)
    for key, read in {"variances": lambda s: s.variance, "quantiles": lambda s: s.quantile(0.9)}.items():
        difference = max(np.abs(read(result[name]) - read(local[name])).max() for name in local)
        report(f"largest difference from the {key} on threads", difference, most=0)
    report(f"the calling process, for {samples // 12:,} samples", short[0], "s")
    report(f"the calling process, for {samples:,} samples", long[0], "s")
    report("its share of the longer study, set-up included", 100 * long[0] / long.sum(), "%")
    further = long - short
    report("its share of each further sample", 100 * further[0] / further.sum(), "%", most=0.5)


def _large_study(nodes, samples):
    mesh = unstructured(nodes, 3)
    result = sf.monte_carlo(sf.Darcy(mesh, head=HEADS), Waves(mesh), samples=samples, seed=1, workers=2)
    return len(mesh.points), sum(result[name].mean.size for name in result)


class Waves(sf.RandomField):
    """A smooth log-normal field that holds no memory of its own."""

    def __init__(self, mesh):
        self.mesh = mesh
        self.dimension = 3

    def realize(self, xi):
        return np.exp(xi @ np.sin(5 * self.mesh.centroids.T))


def large(nodes=500_000, samples=64):
    """A whole study in 3D on two workers, with histograms of every head and flux."""
    unstructured(nodes, 3)  # Meshing is not a part of the peak.
    peak, (count, values) = peak_memory(_large_study, nodes, samples)
    report(f"{count:,} nodes, {values:,} values, {samples} samples, two workers", peak, "GB", most=6)


def _study_of(samples):
    flow, field = square_study(unstructured(10_000), 40)
    sf.monte_carlo(flow, field, samples=samples, seed=1)["head"].quantile(0.95)


def _hundred_inputs():
    flow, field = square_study(unstructured(3000), 100)
    start = time.perf_counter()
    result = sf.collocation(flow, field, degree=2)
    result["head"].total_sobol()
    return time.perf_counter() - start, result.solves, sum(result[name].mean.size for name in result)


def memory():
    unstructured(10_000), unstructured(3000)  # Made here, so that Gmsh does not count.
    _study_of(40)  # Nor does the compiler.
    few, many = (peak_memory(_study_of, samples)[0] for samples in (1000, 10_000))
    report("1,000 samples at 10,000 nodes", few, "GB")
    report("10,000 samples over 1,000", many / few, "x", most=1.1)
    peak, (seconds, solves, outputs) = peak_memory(_hundred_inputs)
    report(f"degree 2 in 100 inputs: {solves} solves, {outputs} outputs, {seconds:.1f} s", peak, "GB", most=2)


class Normals(sf.RandomField):
    """The inputs themselves."""

    def __init__(self, dimension):
        self.mesh, self.dimension = sf.box_mesh(1.0, dimension), dimension

    def realize(self, xi):
        return np.asarray(xi)


def _chaospy_fit(chaospy, xi, values):
    """The variance comes from the coefficients, since chaospy.Var takes minutes for a single output."""
    expansion = chaospy.generate_expansion(2, chaospy.Iid(chaospy.Normal(), xi.shape[1]), normed=True)
    coefficients = chaospy.fit_regression(expansion, xi.T, values, retall=1)[1]
    return (coefficients[1:] ** 2).sum(axis=0)


def _openturns_fit(ot, xi, values):
    """Least squares on the full basis. The indices come from the coefficients, which is its quickest way."""
    dimension, outputs = xi.shape[1], values.shape[1]
    basis = ot.OrthogonalProductPolynomialFactory([ot.HermiteFactory()] * dimension)
    size = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(2)
    algorithm = ot.LeastSquaresExpansion(ot.Sample(xi), ot.Sample(values), ot.Normal(dimension), basis, size)
    algorithm.run()
    squares = np.array(algorithm.getResult().getCoefficients())[1:] ** 2
    involved = np.array([basis.getEnumerateFunction()(term) for term in range(1, size)]) > 0
    alone = involved & (involved.sum(axis=1, keepdims=True) == 1)
    return (np.hstack([alone, involved]).T @ squares / squares.sum(axis=0)).reshape(2, dimension, outputs)


def fitting():
    """Degree 2 in 20 inputs for 10,000 outputs, by regression on the same 462 points."""
    field, samples = Normals(20), 462
    weights = np.random.default_rng(0).standard_normal((20, 10_000)) / 20
    xi = field.sample(samples, seed=1)
    values = np.exp(xi @ weights)
    solved = {row.tobytes(): value for row, value in zip(xi, values, strict=True)}

    def ours():
        options = {"design": "regression", "samples": samples, "seed": 1}
        value = sf.collocation(lambda k: solved[k.tobytes()], field, **options)["value"]
        return value.mean, value.variance, value.sobol(), value.total_sobol()

    seconds, (_, variance, *indices) = timed(ours)
    report("stochfem, with leave-one-out errors, moments and both indices", seconds, "s")
    if ot := peer("openturns"):
        theirs, their_indices = timed(functools.partial(_openturns_fit, ot, xi, values), 1)
        report("largest difference from OpenTURNS's indices", np.abs(their_indices - indices).max())
        report(f"OpenTURNS ({theirs:.2f} s) over ours", theirs / seconds, "x", least=1)
    if chaospy := peer("chaospy"):
        capped = 2000
        print(f"chaospy is capped: its time is for {capped:,} of the 10,000 outputs, without indices")
        with warnings.catch_warnings(action="ignore"):
            theirs, found = timed(functools.partial(_chaospy_fit, chaospy, xi, values[:, :capped]), 1)
        report("relative difference from chaospy's variances", np.abs(found / variance[:capped] - 1).max())
        report(f"chaospy ({theirs:.1f} s) over ours, at least", theirs / seconds, "x", least=20)


if __name__ == "__main__":
    harness.run(convergence, scaling, dask_share, memory, large, fitting)
