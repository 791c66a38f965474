"""A field whose mean and variance are uncertain too, and what that adds to the spread of the flow."""

from pathlib import Path

import numpy as np
import scipy.stats
from matplotlib.figure import Figure

import stochfem as sf


def main(output: Path = Path("output"), cells: int = 60, samples: int = 4000) -> dict[str, float]:
    mesh = sf.box_mesh((1000.0, 1000.0), (cells, cells))
    pattern = sf.Circulant(mesh, sf.Exponential(variance=1.0, length=100))
    flow = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0})

    def k(pattern, mean, variance):
        return np.exp(mean + np.sqrt(variance) * pattern)

    studies = {
        "known": sf.Inputs(pattern=pattern, mean=-9.0, variance=1.0, k=k),
        "uncertain": sf.Inputs(
            pattern=pattern, mean=scipy.stats.norm(-9.0, 0.4), variance=scipy.stats.gamma(4, scale=0.25), k=k
        ),
    }
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    numbers = {}
    for name, inputs in studies.items():
        logs = np.log(sf.monte_carlo(flow, inputs, samples=samples, seed=1)["outflow:xmax"].samples)
        axes.hist(
            logs, np.linspace(-10.8, -7.2, 61), density=True, alpha=0.6, label=f"{name} mean and variance"
        )
        numbers[f"deviation of ln outflow, {name} moments"] = logs.std(ddof=1)
    for name, value in numbers.items():
        print(f"{name}: {value:.3g}")

    axes.set(xlabel="ln outflow (m2/s)", ylabel="density", title="Flow through a synthetic aquifer")
    axes.legend(loc="upper left")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "uncertain_moments.png", dpi=80)
    return numbers


if __name__ == "__main__":
    main()
