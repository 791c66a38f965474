"""Karhunen-Loeve modes against OpenTURNS's P1 algorithm with SPECTRA: accuracy, speed and memory."""

from harness import peak_memory, peer, report, run, timed  # isort: skip

import numpy as np
from meshing import unstructured
from scipy.spatial.distance import cdist

import stochfem as sf

MODES, LENGTH = 100, 0.2


def openturns_eigenvalues(ot, mesh, model):
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    ot.TBB.Disable()
    algorithm = ot.KarhunenLoeveP1Algorithm(ot.Mesh(mesh.points.tolist(), mesh.cells.tolist()), model, 0.0)
    algorithm.setNbModes(MODES)
    algorithm.run()
    return np.array(algorithm.getResult().getEigenvalues())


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


if __name__ == "__main__":
    run(accuracy, speed, memory)
