"""Conductivity and storage, with their uncertainty, from the drawdowns of a synthetic pumping test."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.special
import scipy.stats

import stochfem as sf

# In metres and days.
THICKNESS = 10.0
RATE = 500.0
TRUE_K = 40.0
TRUE_STORAGE = 3e-5
DISTANCES = (25.0, 80.0)
ERROR = 0.02
FAR = 10_000.0  # The drawdown does not get there during the test.


def theis(distance, time):
    """The exact change of head."""
    u = distance**2 * TRUE_STORAGE / (4 * TRUE_K * time)
    return -RATE / (4 * np.pi * TRUE_K * THICKNESS) * scipy.special.exp1(u)


def graded_mesh(cells):
    """A square whose cells grow with their distance from the well at its centre."""
    box = sf.box_mesh((2.0, 2.0), (cells, cells), origin=-1.0)
    mesh = sf.Mesh(FAR * np.sinh(7 * box.points) / np.sinh(7), box.cells)
    return mesh.with_boundaries(far=lambda p: np.abs(p).max(axis=1) > 0.999 * FAR)


def main(output: Path = Path("output"), samples: int = 200, cells: int = 80) -> dict:
    times = np.geomspace(0.002, 0.5, 15)
    generator = np.random.default_rng(1)
    data = [
        sf.Observed("head", generator.normal(theis(r, times), ERROR), at=(r, 0.0), times=times, std=ERROR)
        for r in DISTANCES
    ]

    flow = sf.Darcy(
        graded_mesh(cells), head={"far": 0.0}, thickness=THICKNESS, wells=[sf.Well((0, 0), -RATE)]
    )
    test = sf.Transient(flow, storage=sf.Parameter("storage"), times=times, initial=0.0)
    prior = sf.Inputs(k=scipy.stats.lognorm(1.5, scale=10.0), storage=scipy.stats.lognorm(1.5, scale=1e-4))
    posterior = sf.infer(test, prior, data, samples=samples, seed=1)
    print(posterior)
    members = posterior.sample(samples)

    figure, (curves, cloud) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for observed, simulated in zip(data, np.hsplit(posterior.simulated, len(data)), strict=True):
        curves.fill_between(times, *np.quantile(-simulated, [0.05, 0.95], axis=0), alpha=0.5)
        curves.errorbar(times, -observed.values, ERROR, fmt=".", label=f"at {observed.at[0]:g} m")
    curves.set(
        xscale="log", xlabel="time in days", ylabel="drawdown in m", title="Data, and 90% of the members"
    )
    curves.legend()
    cloud.plot(members["k"], members["storage"], ".", alpha=0.6, label="members")
    cloud.plot(TRUE_K, TRUE_STORAGE, "r*", markersize=12, label="truth")
    cloud.set(xlabel="K in m/d", ylabel="specific storage in 1/m", title="The posterior")
    cloud.legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "pumping_test.png", dpi=90)
    plt.close(figure)
    return members


if __name__ == "__main__":
    main()
