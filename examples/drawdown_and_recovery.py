"""A pumping test with recovery in a synthetic aquifer of uncertain conductivity, beside Theis's curves."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import exp1

import stochfem as sf

# In metres and days.
CONDUCTIVITY = 20.0
THICKNESS = 10.0
STORAGE = 1e-4
RATE = 800.0
STOP = 0.5
DISTANCES = np.array([20.0, 80.0])
TIMES = np.concatenate([np.geomspace(1e-4, STOP, 25), STOP + np.geomspace(1e-3, 1.5, 15)])


def theis(distance: float, ages: np.ndarray) -> np.ndarray:
    u = distance**2 * STORAGE / (4 * CONDUCTIVITY * np.maximum(ages, 1e-300))
    return RATE / (4 * np.pi * CONDUCTIVITY * THICKNESS) * exp1(u)


def main(output: Path = Path("output"), samples: int = 200, cells: int = 70) -> sf.Result:
    # Cells grow away from the well, so that the edge is too far to be felt.
    square = sf.box_mesh((2.0, 2.0), (cells, cells), origin=-1.0)
    mesh = sf.Mesh(40 * np.sinh(4.3 * square.points), square.cells)
    kernel = sf.Exponential(variance=1.0, length=200.0)
    conductivity = sf.LogNormal(sf.LU(mesh, kernel), median=CONDUCTIVITY)

    flow = sf.Darcy(mesh, thickness=THICKNESS, wells=[sf.Well((0, 0), sf.Parameter("rate"), radius=0.15)])
    test = sf.Transient(
        flow, storage=STORAGE, times=TIMES, initial=0.0, schedule={"rate": {0: -RATE, STOP: 0}}
    )

    piezometers = np.column_stack([DISTANCES, [0, 0]])
    quantities = {"drawdown": lambda solution: -solution.head_at(piezometers)}
    result = sf.monte_carlo(test, conductivity, samples=samples, seed=1, quantities=quantities)
    result.write(output / "drawdown_and_recovery.pvd")

    drawdown = result["drawdown"]
    low, middle, high = (drawdown.quantile(q) for q in (0.05, 0.5, 0.95))
    phases = {
        "days since the pump started": (TIMES <= STOP, TIMES),
        "days since the pump stopped": (TIMES > STOP, TIMES - STOP),
    }
    figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
    for panel, (label, (shown, ages)) in zip(panels, phases.items(), strict=True):
        for i, distance in enumerate(DISTANCES):
            uniform = theis(distance, TIMES) - theis(distance, TIMES - STOP)
            panel.fill_between(
                ages[shown], low[shown, i], high[shown, i], color=f"C{i}", alpha=0.2, linewidth=0
            )
            panel.plot(
                ages[shown], middle[shown, i], color=f"C{i}", label=f"{distance:g} m: median, 90% band"
            )
            panel.plot(ages[shown], uniform[shown], "k:", label="Theis, uniform aquifer" if i else None)
        panel.set(xscale="log", xlabel=label)
    panels[0].set_ylabel("drawdown in m")
    panels[0].legend()
    figure.savefig(output / "drawdown_and_recovery.png", dpi=90)
    plt.close(figure)

    last = np.searchsorted(TIMES, STOP)
    for i, distance in enumerate(DISTANCES):
        print(f"drawdown at {distance:g} m as the pump stops: {low[last, i]:.2f} to {high[last, i]:.2f} m")
    return result


if __name__ == "__main__":
    main()
