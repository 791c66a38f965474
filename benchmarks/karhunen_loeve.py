"""Karhunen-Loeve modes against OpenTURNS, PyApprox and the restarted solver: accuracy, speed and memory.

The case ``million`` takes several minutes, and runs only when it is named.
"""

from harness import peak_memory, peer, report, run, timed  # isort: skip

import sys
import time

import numpy as np
from meshing import unstructured
from scipy.spatial.distance import cdist

import stochfem as sf
from stochfem.fields.gaussian.kl import galerkin

MODES, LENGTH = 100, 0.2


def openturns_eigenvalues(ot, mesh, model):
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    ot.TBB.Disable()
    algorithm = ot.KarhunenLoeveP1Algorithm(ot.Mesh(mesh.points.tolist(), mesh.cells.tolist()), model, 0.0)
    algorithm.setNbModes(MODES)
    algorithm.run()
    return np.array(algorithm.getResult().getEigenvalues())


def pyapprox_eigenvalues(factory, mesh):
    """Its Nystrom method at the nodes. Its Galerkin method needs a dense matrix of all quadrature points."""
    import skfem
    from pyapprox.surrogates.kernels.matern import ExponentialKernel
    from pyapprox.util.backends.numpy import NumpyBkd

    backend = NumpyBkd()
    kernel = ExponentialKernel(np.full(2, LENGTH), (1e-3, 1e3), 2, backend)
    basis = skfem.Basis(mesh.to_skfem(), skfem.ElementTriP1())
    return factory.create_fem_nystrom_nodes_kle(basis, kernel, MODES, 1.0, backend).eigenvalues()


def largest_error(eigenvalues, reference):
    return 100 * np.abs(eigenvalues / reference - 1).max()


def exponential(x, y):
    return np.exp(-cdist(x, y) / LENGTH)


def expand(nodes, dim=2, kernel=None):
    """Seconds for the modes of the exponential kernel, and their eigenvalues."""
    mesh, kernel = unstructured(nodes, dim), kernel or sf.Exponential(length=LENGTH)
    return timed(lambda: sf.KarhunenLoeve(mesh, kernel, terms=MODES).eigenvalues, 3 if nodes <= 10_000 else 1)


def accuracy():
    """The separable exponential on the unit square, whose eigenvalues are known."""
    mesh, kernel = unstructured(2_000), sf.SeparableExponential(length=LENGTH)
    exact = sf.KarhunenLoeve(mesh, kernel, terms=MODES, method="analytic").eigenvalues
    ours = largest_error(sf.KarhunenLoeve(mesh, kernel, terms=MODES).eigenvalues, exact)
    report(f"Largest error of {MODES} eigenvalues, 2,000 nodes", ours, "%")
    if ot := peer("openturns"):
        model = ot.AbsoluteExponential([LENGTH] * 2, [1.0])
        theirs = largest_error(openturns_eigenvalues(ot, mesh, model), exact)
        report("  OpenTURNS", theirs, "%")
        report("  ours over theirs", ours / theirs, most=0.5)


def speed():
    seconds, ours = expand(10_000)
    report(f"{MODES} modes, 10,000 nodes", seconds, "s")
    if ot := peer("openturns"):
        mesh, model = unstructured(10_000), ot.ExponentialModel([LENGTH] * 2, [1.0])
        slower, theirs = timed(lambda: openturns_eigenvalues(ot, mesh, model), repeats=1)
        report("  OpenTURNS", slower, "s")
        report("  largest difference in an eigenvalue", largest_error(theirs, ours), "%")
        report("  speed-up", slower / seconds, "x", least=10)
    if factory := peer("pyapprox.pde.field_maps.kle_factory"):
        slower, theirs = timed(lambda: pyapprox_eigenvalues(factory, unstructured(10_000)), repeats=1)
        report("  PyApprox", slower, "s")
        report("  largest difference in an eigenvalue", largest_error(theirs, ours), "%")
        report("  speed-up", slower / seconds, "x")
    report(f"{MODES} modes, 12,000 nodes in 3D", expand(12_000, 3)[0], "s")


def memory():
    unstructured(100_000)  # Meshing is not part of the peak.
    peak, (seconds, built_in) = peak_memory(expand, 100_000)
    report(f"{MODES} modes, 100,000 nodes", seconds, "s")
    report("  peak memory", peak, "GB", most=2)
    peak, (seconds, eigenvalues) = peak_memory(expand, 100_000, 2, exponential)
    report("The same kernel as a plain function", seconds, "s")
    report("  peak memory", peak, "GB", most=2)
    report("  largest difference in an eigenvalue", largest_error(eigenvalues, built_in), "%")


def expand_large(nodes, terms, restarted):
    """Processor seconds and one realisation. Version 0.1 used the restarted solver at every size."""
    kernel = sf.Exponential(length=LENGTH)
    galerkin._LARGE = np.inf if restarted else 0
    sf.KarhunenLoeve(sf.box_mesh(1.0, 2000), kernel, terms=10)  # Loads libraries and compiled code.
    mesh = unstructured(nodes)
    start = time.process_time()
    field = sf.KarhunenLoeve(mesh, kernel, terms=terms)
    return time.process_time() - start, field.sample(1, seed=1)


def compare_large(nodes, terms, most_memory=None):
    unstructured(nodes)  # Meshing is not part of the peak.
    peak, (seconds, ours) = peak_memory(expand_large, nodes, terms, False)
    higher, (slower, theirs) = peak_memory(expand_large, nodes, terms, True)
    report(f"{terms:,} modes, {nodes:,} nodes ({peak:.2f} GB)", seconds, "s")
    report(f"  the restarted solver ({higher:.2f} GB)", slower, "s")
    report("  largest difference in a realisation", np.abs(ours - theirs).max(), most=1e-5)
    report("  speed-up", slower / seconds, "x", least=3.3)
    report("  peak memory over theirs", peak / higher, most=most_memory)


def many_modes():
    compare_large(10_000, 1000)


def fine_mesh():
    compare_large(250_000, MODES, 0.5)


def million():
    compare_large(1_000_000, MODES, 0.5)


if __name__ == "__main__":
    run(accuracy, speed, memory, many_modes, fine_mesh, *([million] if "million" in sys.argv else []))
