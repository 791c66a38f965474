"""What matters most in a synthetic aquifer: its conductivity, the recharge, or the stage of the river."""

from pathlib import Path

import numpy as np
import scipy.stats

import stochfem as sf


def main(output: Path = Path("output"), samples: int = 2000) -> sf.Result:
    mesh = sf.example_mesh("aquifer")
    kernel = sf.Exponential(variance=0.5, length=(900, 300), angles=np.radians(30))
    inputs = sf.Inputs(
        k=sf.LogNormal(sf.KarhunenLoeve(mesh, kernel, terms=40), median=2e-4),  # m/s
        recharge=scipy.stats.lognorm(0.3, scale=3e-9),  # m/s, or 95 mm a year
        stage=scipy.stats.norm(12.0, 0.4),  # m
    )
    flow = sf.Darcy(
        mesh,
        thickness=25.0,
        head={"river": sf.Parameter("stage"), "lake": 10.0},
        source=sf.Parameter("recharge"),
    )

    result = sf.sensitivity(flow, inputs, samples=samples, seed=1, quantities={"flux": None})
    result.write(output / "sensitivities.vtu")
    sf.plot(result, "head", path=output / "sensitivities.png")
    sf.plot(result, "outflow:lake", path=output / "sensitivities_lake.png")

    total = result["outflow:lake"].total_sobol()
    strongest = max(total, key=total.get)
    print(result)
    print(f"{strongest!r} has a part in {total[strongest]:.0%} of the variance of the flow into the lake.")
    return result


if __name__ == "__main__":
    main()
