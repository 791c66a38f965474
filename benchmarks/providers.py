"""The Gaussian providers beside GSTools and parafields, and their memory at field scale."""

import math
import time

import harness
import numpy as np
from harness import peak_memory, peer, report, timed
from meshing import unstructured

import stochfem as sf

LENGTH = 0.1
KERNEL = sf.Exponential(length=LENGTH)


def _square(side: int) -> sf.Mesh:
    return sf.box_mesh((1.0, 1.0), (side, side))


def _compile() -> None:
    sf.LU(_square(9), KERNEL, neighbors=80).sample(1)


def lu_against_gstools() -> None:
    """Both draw an exponential field at the centroids. GSTools keeps its default of 1,000 modes."""
    _compile()
    mesh = unstructured(10_000)
    set_up, field = timed(lambda: sf.LU(mesh, KERNEL))
    ours = timed(lambda: field.sample(64, seed=1), 9)[0] / 64
    rows = np.arange(0, len(mesh.cells), 40)
    error = np.abs(field.covariance(rows) - KERNEL(mesh.centroids[rows], mesh.centroids)).max()
    report(f"LU, {len(mesh.cells):,} triangles: set-up", set_up, "s")
    report("LU: a field, in batches of 64", 1e3 * ours, "ms")
    report("LU: a field, in batches of 8", 1e3 * timed(lambda: field.sample(8, seed=1), 9)[0] / 8, "ms")
    report(f"LU: largest covariance error in {len(rows)} rows", error, most=0.02)
    if gstools := peer("gstools"):
        gstools.config.NUM_THREADS = 1
        generator = gstools.SRF(gstools.Exponential(dim=2, len_scale=LENGTH))
        seeds = iter(range(3))
        theirs = timed(lambda: generator(mesh.centroids.T, seed=next(seeds)))[0]
        report("GSTools: a field", 1e3 * theirs, "ms")
        report("LU against GSTools, per field", theirs / ours, "x", least=200)
        report("Break-even, set-up included", math.ceil(set_up / (theirs - ours)), "fields")


def circulant_against_parafields() -> None:
    """parafields makes two fields with each transform, so both are timed over an even number."""
    parafields = peer("parafields")
    for side, count in ((256, 32), (1024, 4)):
        _compare_circulant(parafields, side, count)


def _compare_circulant(parafields, side: int, count: int) -> None:
    field = sf.Circulant(_square(side), sf.Exponential(length=0.05))
    ours = timed(lambda: [field.sample(1, seed=1, start=i) for i in range(count)])[0] / count
    report(f"Circulant, {side} x {side}: a field", 1e3 * ours, "ms")
    if parafields:
        generator = parafields.generate_field(
            cells=(side, side), covariance="exponential", corrLength=0.05, distribution_algorithm="ziggurat"
        )
        theirs = timed(lambda: [(generator.generate(seed=i), generator.evaluate()) for i in range(count)])
        report(f"parafields, {side} x {side}: a field", 1e3 * theirs[0] / count, "ms")
        report("Circulant against parafields", theirs[0] / count / ours, "x", least=1)


def _build_and_draw(provider: str, side: int) -> tuple[float, float]:
    _compile()
    mesh = _square(side)
    set_up, field = timed(lambda: sf.LU(mesh, KERNEL) if provider == "LU" else sf.Labtran(mesh, beta=0.5), 1)
    return set_up, timed(lambda: field.sample(8, seed=1), 1)[0] / 8


def large_meshes() -> None:
    """The peak memory of a whole process: imports, mesh, set-up and eight fields."""
    _compile()
    for provider, side, most in (("LU", 200, 0.5), ("LU", 1000, 4), ("Labtran", 1000, 4)):
        peak, (set_up, each) = peak_memory(_build_and_draw, provider, side)
        report(f"{provider}, {side} x {side}: peak memory", peak, "GB", most=most)
        report("  set-up", set_up, "s")
        report("  a field", 1e3 * each, "ms")


def _condition(provider: str) -> tuple[float, float]:
    mesh = sf.box_mesh((1.25, 1.0), (500, 400))
    prior = sf.Labtran(mesh, beta=0.5) if provider == "Labtran" else getattr(sf, provider)(mesh, KERNEL)
    cells = np.random.default_rng(1).choice(len(mesh.cells), 1000, replace=False)
    data = prior.sample(1, seed=2)[0, cells]
    start = time.perf_counter()
    fields = prior.condition(mesh.centroids[cells], data).sample(8, seed=1)
    return time.perf_counter() - start, np.abs(fields[:, cells] - data).max()


def many_data() -> None:
    """A thousand exact data on 200,000 cells."""
    _compile()
    for provider in ("LU", "Circulant", "Labtran"):
        peak, (seconds, misfit) = peak_memory(_condition, provider)
        report(f"{provider}, 1,000 data on 200,000 cells: peak memory", peak, "GB", most=2)
        report("  conditioning and eight fields", seconds, "s")
        report("  largest misfit", misfit, most=1e-8)


def small_lognormal() -> None:
    """The library's overhead, where the arithmetic is slight."""
    mesh, kernel = sf.box_mesh(10.0, 100), sf.Exponential(length=4.0)
    field = sf.LogNormal(sf.LU(mesh, kernel))
    factor = np.linalg.cholesky(kernel(mesh.centroids, mesh.centroids))
    bare = timed(lambda: np.exp(np.random.default_rng(1).standard_normal((10_000, 100)) @ factor.T), 9)[0]
    ours = timed(lambda: field.sample(10_000, seed=1), 9)[0]
    report("LogNormal, 10,000 fields of 100 cells", 1e3 * ours, "ms")
    report("Time over that of bare NumPy", ours / bare, "x")


if __name__ == "__main__":
    harness.run(lu_against_gstools, circulant_against_parafields, large_meshes, many_data, small_lognormal)
