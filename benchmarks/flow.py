"""Time per sample of ``solve_many``, with assembly, heads, fluxes and outflows, against other solvers."""

from harness import OUTPUT, peak_memory, report, run, timed  # isort: skip

import os
import platform
import subprocess
import sys

import flow_peers as peers
import numpy as np
from meshing import unstructured

import stochfem as sf
from stochfem.solvers.blocks import empty_block
from stochfem.solvers.matrices import Matrices


def coefficients(mesh, samples, tensor=False):
    """Log-normal fields of variance 1 and correlation length 0.1, read from a lattice at the centroids."""
    side = 256 if mesh.dim == 2 else 32
    lattice = sf.box_mesh((1.0,) * mesh.dim, (side,) * mesh.dim)
    values = sf.LogNormal(sf.Circulant(lattice, sf.Exponential(length=0.1))).sample(samples, seed=1)
    ks = values.take((mesh.centroids * side).astype(int) @ side ** np.arange(mesh.dim), axis=1)
    return ks[..., None, None] * (np.eye(mesh.dim) + 0.5) if tensor else ks


def time_ours(mesh, ks):
    """Seconds per sample, seconds of set-up, and the first head."""
    sf.Darcy(sf.box_mesh(1.0, 3), head=peers.SIDES).solve_many([1.0])  # Loads the compiled code.
    built, flow = timed(lambda: sf.Darcy(mesh, head=peers.SIDES), 1)
    first, _ = timed(lambda: flow.solve_many(ks[:8])[0].head[0], 1)
    seconds, head = timed(lambda: flow.solve_many(ks)[0].head.copy(), 3 if len(mesh.points) > 200_000 else 5)
    return seconds / len(ks), built + first - 8 * seconds / len(ks), head


def time_peer(name, prepare, ks, head):
    """The peer's best time on one sample, after a warm-up on another."""
    if prepare is None:
        return None
    warm_up, _ = timed(prepare(ks[1]), 1)
    seconds, theirs = timed(prepare(ks[0]), int(np.clip(3 / warm_up, 1, 15)))
    difference = np.abs(theirs - head).max()
    if not difference < 1e-8:
        raise AssertionError(f"{name} differs from stochfem by {difference:.1e}")
    report(f"  {name} (heads agree to {difference:.0e})", 1e3 * seconds, "ms")
    return seconds


def compare(nodes, dim, samples, tensor=False):
    mesh = unstructured(nodes, dim)
    ks = coefficients(mesh, samples, tensor)
    ours, set_up, head = time_ours(mesh, ks)
    print(f"{dim}D, {len(mesh.points):,} nodes, {'tensor' if tensor else 'scalar'}, {samples} samples")
    report("  stochfem, set-up", set_up, "s")
    report("  stochfem", 1e3 * ours, "ms")
    matrix_only = {
        f"CHOLMOD {mode}": peers.cholmod(mesh, mode) for mode in ("supernodal", "simplicial")[: 4 - dim]
    }
    groups = [("NGSolve", {"NGSolve": peers.ngsolve(mesh)}, 12 if dim == 2 else 8)]
    if dim == 2:
        groups += [("scikit-fem", {"scikit-fem": peers.scikit_fem(mesh)}, 25), ("CHOLMOD", matrix_only, 5)]
    else:
        groups += [("CHOLMOD or PyAMG", matrix_only | {"PyAMG": peers.pyamg(mesh)}, 3)]
    for title, members, target in groups:
        times = [time_peer(name, prepare, ks, head) for name, prepare in members.items()]
        if any(times):
            report(f"  speed-up over {title}", min(filter(None, times)) / ours, "x", least=target)


def plane():
    for nodes, samples in ((10_000, 256), (100_000, 32)):
        for tensor in (False, True):
            compare(nodes, 2, samples, tensor)


def avx2():
    """The smaller plane case in a process whose loops are compiled for AVX2, whatever this processor has."""
    if platform.machine() not in ("x86_64", "AMD64"):
        print("skipped: this is no x86 processor")
    elif os.environ.get("NUMBA_CPU_NAME") == "haswell":
        mesh = unstructured(10_000, 2)
        ks = coefficients(mesh, 256)
        ours, _, head = time_ours(mesh, ks)
        report(f"  stochfem with AVX2, {len(mesh.points):,} nodes", 1e3 * ours, "ms")
        theirs = time_peer("scikit-fem", peers.scikit_fem(mesh), ks, head)
        report("  speed-up over scikit-fem", theirs / ours, "x", least=30)
    else:
        target = {
            "NUMBA_CPU_NAME": "haswell",
            "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2",
            "NUMBA_CACHE_DIR": str(OUTPUT / "avx2"),
        }
        subprocess.run([sys.executable, __file__, "avx2"], env=os.environ | target, check=True)


def space():
    compare(12_000, 3, 64)
    compare(56_000, 3, 32)


def _alone(nodes, dim):
    mesh = unstructured(nodes, dim)
    return len(mesh.points), *time_ours(mesh, coefficients(mesh, 16))[:2]


def large():
    for nodes, dim in ((1_000_000, 2), (500_000, 3)):
        times = []
        for size in (nodes // 10, nodes):
            unstructured(size, dim)  # Meshing is not a part of the peak.
            memory, (count, seconds, set_up) = peak_memory(_alone, size, dim)
            report(f"{dim}D, {count:,} nodes, 16 samples (set-up {set_up:.0f} s)", 1e3 * seconds, "ms")
            times.append(seconds)
        report("  peak memory", memory, "GB", most=8)
        report("  time over that at a tenth of the size", times[1] / times[0], "x", most=25)


def factorisation():
    """The lane Cholesky alone, with its triangular solves, against this core's DGEMM."""
    square = np.random.default_rng(0).random((2000, 2000))
    peak = 2 * 2000**3 / timed(lambda: square @ square)[0] / 1e9
    report("DGEMM", peak, "GFlop/s")
    for nodes, dim in ((10_000, 2), (100_000, 2), (12_000, 3)):
        solver = sf.Darcy(unstructured(nodes, dim), head=peers.SIDES)._problem.system.cholesky
        couplings = empty_block(len(solver.sparsity.low))
        x = empty_block(solver.sparsity.size)
        couplings[:] = x[:] = 1
        seconds = timed(lambda: solver.factor(Matrices(couplings), once=True).solve(x), 7)[0]  # noqa: B023
        rate = 8 * solver.analysis.flops / seconds / 1e9
        report(f"{dim}D, {nodes:,} nodes: {100 * rate / peak:.0f}% of DGEMM", rate, "GFlop/s")


if __name__ == "__main__":
    run(plane, avx2, space, large, factorisation)
