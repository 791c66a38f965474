"""Particle tracking against a NumPy loop that finds cells with Matplotlib's triangle finder."""

from harness import report, run, timed  # isort: skip

import numpy as np
from matplotlib.tri import Triangulation
from meshing import unstructured
from scipy import stats

import stochfem as sf

PARTICLES = 10_000
STEPS = 1000
PEER_STEPS = 100
TERMS = 20
SAMPLES = 192


def problem(nodes: int, size: float = 1.0) -> tuple[sf.Solution, np.ndarray]:
    """Flow of speed near 1 across a square, and particles that start on its upstream side."""
    unit = unstructured(nodes, 2)
    mesh = sf.Mesh(size * unit.points, unit.cells)
    k = np.exp(0.5 * np.sin(9 * mesh.centroids).prod(axis=1))
    solution = sf.Darcy(mesh, head={"xmin": size, "xmax": 0.0}, element="mixed").solve(k)
    return solution, np.random.default_rng(0).uniform((0.05, 0.05), (0.3, size - 0.05), (PARTICLES, 2))


def noise_on(mesh: sf.Mesh) -> sf.KarhunenLoeve:
    return sf.KarhunenLoeve(mesh, sf.Exponential(variance=1e-4, length=0.2), terms=TERMS)


def ours(solution: sf.Solution, start: np.ndarray, noise: sf.KarhunenLoeve | None) -> tuple[float, sf.Paths]:
    seconds, paths = timed(lambda: sf.track(solution, start, time=0.5, steps=STEPS, noise=noise, seed=1), 4)
    assert np.isinf(paths.exit_time).mean() > 0.99, "Particles that have left cost nothing."
    return seconds, paths


def numpy_loop(
    solution: sf.Solution, start: np.ndarray, noise: sf.KarhunenLoeve | None
) -> tuple[float, np.ndarray]:
    """Euler steps. The time is that of the first ``PEER_STEPS``, scaled to all, without the set-up."""
    mesh, dt, rng = solution.mesh, 0.5 / STEPS, np.random.default_rng(1)
    find = Triangulation(*mesh.points.T, mesh.cells).get_trifinder()
    flux = np.vstack([solution.flux, [0, 0]])
    if noise:
        modes = noise.eigenfunctions(mesh.points).T * np.sqrt(noise.eigenvalues * dt)
        to_weights = np.linalg.inv(np.dstack([mesh.points[mesh.cells], np.ones(mesh.cells.shape)]))

    def loop() -> np.ndarray:
        positions = np.empty((PEER_STEPS + 1, *start.shape))
        positions[0] = x = start
        for step in range(PEER_STEPS):
            cells = find(x[:, 0], x[:, 1])
            move = dt * flux[cells]
            if noise:
                at_nodes = modes @ rng.standard_normal((TERMS, 2))
                maps = to_weights[cells]
                weights = x[:, :1] * maps[:, 0] + x[:, 1:] * maps[:, 1] + maps[:, 2]
                move += np.einsum("pv,pvi->pi", weights, at_nodes[mesh.cells[cells]])
            positions[step + 1] = x = x + move
        return positions

    seconds, positions = timed(loop)
    return seconds * STEPS / PEER_STEPS, positions


def against_numpy() -> None:
    """10,000 particles for 1,000 steps on 20,000 triangles, with every step kept."""
    solution, start = problem(10_000)
    print(f"{len(solution.mesh.cells):,} cells; the NumPy loop is timed over {PEER_STEPS} steps")
    for name, noise in [("no noise", None), (f"{TERMS} Galerkin modes", noise_on(solution.mesh))]:
        (seconds, paths), (peer, positions) = ours(solution, start, noise), numpy_loop(solution, start, noise)
        report(f"{name}: stochfem", seconds, "s")
        report(f"{name}: NumPy and Matplotlib", peer, "s")
        report(f"{name}: speed-up", peer / seconds, "x", least=20)
        if noise is None:
            report(
                "  largest distance between the answers",
                np.abs(paths.positions[0, PEER_STEPS] - positions[-1]).max(),
            )


def larger_mesh() -> None:
    """The time on ten times the cells. On a finer mesh, a path crosses 3.2 times as many of them."""
    cases = {"base": problem(10_000), "wider": problem(100_000, np.sqrt(10)), "finer": problem(100_000)}
    for name, noisy in [("no noise", False), (f"{TERMS} modes", True)]:
        seconds = {
            case: ours(solution, start, noise_on(solution.mesh) if noisy else None)[0]
            for case, (solution, start) in cases.items()
        }
        report(f"{name}: a step on 20,000 cells", 1e9 * seconds["base"] / PARTICLES / STEPS, "ns")
        for case in ("wider", "finer"):
            report(
                f"{name}: on a {case} mesh of 200,000 cells", seconds[case] / seconds["base"], "x", most=1.5
            )


def study(flow: sf.Darcy, inputs: object, quantities: dict) -> float:
    """The seconds that a sample takes."""
    options = {"samples": SAMPLES, "seed": 1, "quantities": quantities, "workers": 1, "progress": False}
    return timed(lambda: sf.monte_carlo(flow, inputs, **options), 1)[0] / SAMPLES


def travel_time(solution: sf.Solution) -> float:
    paths = sf.track(solution, (0.0, 0.503), time=1e6, steps=1, porosity=sf.Parameter("porosity"))
    return paths.exit_time.item()  # A driver refuses infinity, so every particle has crossed the square.


def in_a_study() -> None:
    """What one particle, across the whole mesh and with a random porosity, adds to a sample."""
    meshes = {"triangles": unstructured(10_000, 2), "quads": sf.box_mesh((1.0, 1.0), (99, 99))}
    for name, mesh in meshes.items():
        field = sf.LogNormal(sf.LU(mesh, sf.Exponential(length=0.2)))
        cases = [(field, {}), (sf.Inputs(k=field, porosity=stats.uniform(0.2, 0.1)), {"t": travel_time})]
        for element in ("P1", "mixed"):
            flow = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0}, element=element)
            rounds = [[study(flow, *case) for case in cases] for _ in range(3)]
            without, with_one = np.min(rounds, axis=0)
            report(f"10,000 nodes, {name}, {element}: a sample", 1e3 * without, "ms")
            report("  one particle adds", 100 * (with_one / without - 1), "%", most=25)


if __name__ == "__main__":
    run(against_numpy, larger_mesh, in_a_study)
