"""A synthetic MODFLOW 6 model of a valley, and the gain of its river through two uncertain years."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from flopy import mf6
from scipy import stats

import stochfem as sf

MONTH = 30.0  # In days. Lengths are in metres.


def write_valley(folder: Path, rows: int, months: int) -> None:
    """One convertible layer, with a river down its middle, a lake at its foot and a well for the summers."""
    columns = 2 * (rows // 3) + 1
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=months + 1, perioddata=[(1.0, 1, 1.0)] + [(MONTH, 1, 1.0)] * months)
    mf6.ModflowIms(simulation)
    model = mf6.ModflowGwf(simulation, modelname="valley")
    down, across = np.meshgrid(np.linspace(0, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    mf6.ModflowGwfdis(
        model,
        nrow=rows,
        ncol=columns,
        delr=2000 / columns,
        delc=3000 / rows,
        top=60.0,
        botm=[10 - 8 * down + 6 * across**2],
        idomain=[(np.abs(across) < 0.6 + down).astype(int)],
        angrot=25.0,
    )
    mf6.ModflowGwfnpf(model, icelltype=1, k=12.0)
    mf6.ModflowGwfic(model, strt=30.0)
    mf6.ModflowGwfsto(model, iconvert=1, ss=1e-5, sy=0.12, steady_state={0: True}, transient={1: True})
    mf6.ModflowGwfchd(model, stress_period_data=[((0, rows - 1, column), 25.0) for column in range(columns)])
    stages = np.linspace(30, 25, rows)
    river = [((0, row, columns // 2), stages[row], 6000 / rows, stages[row] - 1) for row in range(rows - 1)]
    mf6.ModflowGwfriv(model, stress_period_data=river)
    season = np.cos(2 * np.pi * np.arange(months) / 12)
    mf6.ModflowGwfrcha(model, recharge=dict(enumerate([8e-4, *(8e-4 * (1 + season))])))
    well = (0, rows // 2, 3 * columns // 4)
    rates = [0.0, *np.where(season < -0.4, -700.0, 0.0)]
    mf6.ModflowGwfwel(model, stress_period_data={i: [(well, rate)] for i, rate in enumerate(rates)})
    simulation.write_simulation(silent=True)


def main(output: Path = Path("output"), samples: int = 32, rows: int = 15, months: int = 24) -> sf.Result:
    write_valley(output / "valley", rows, months)
    model, k = sf.read_modflow(output / "valley")

    # The model's own conductivity is the median, and its recharge is known to about 20%.
    kernel = sf.Exponential(variance=0.5, length=800.0)
    inputs = sf.Inputs(k=sf.LogNormal(sf.LU(model.mesh, kernel), median=k), wet=stats.lognorm(0.2))
    model = model.replace(flow=model.flow.replace(source=sf.Parameter("wet") * model.flow.source))
    result = sf.monte_carlo(model, inputs, samples=samples, seed=1)
    result.write(output / "modflow_valley.pvd")

    gain = result["outflow:riv"]
    figure, (plan, series) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=(2, 3), layout="constrained")
    triangles = model.mesh.cells[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    colours = plan.tricontourf(*model.mesh.points.T, triangles, result["head"].mean[9], levels=12)
    plan.set(aspect="equal", xlabel="x in m", ylabel="y in m", title="After the first summer")
    figure.colorbar(colours, label="mean head in m", shrink=0.85)
    series.fill_between(
        model.times / MONTH, gain.quantile(0.05), gain.quantile(0.95), alpha=0.25, linewidth=0
    )
    series.plot(model.times / MONTH, gain.mean)
    series.set(xlabel="month", ylabel="flow into the river in m³/d", title="Mean and 90% band")
    figure.savefig(output / "modflow_valley.png", dpi=90)
    plt.close(figure)

    print(f"the river gains least in month {gain.mean.argmin()}: {gain.mean.min():.0f} m3/d on average")
    return result


if __name__ == "__main__":
    main()
