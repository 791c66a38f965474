"""How likely the water table of a synthetic aquifer is to reach a cellar, and what makes it do so."""

from pathlib import Path

import numpy as np
import scipy.stats

import stochfem as sf

CELLAR = (2000.0, 1900.0)
FLOOR = 40.0  # In metres, like the heads.


def main(output: Path = Path("output"), tolerance: float = 0.1) -> tuple[sf.RareEvent, sf.Darcy]:
    mesh = sf.example_mesh("aquifer")
    kernel = sf.Exponential(variance=0.5, length=(900, 300), angles=np.radians(30))
    inputs = sf.Inputs(
        k=sf.LogNormal(sf.KarhunenLoeve(mesh, kernel, terms=40), median=1e-4),
        recharge=scipy.stats.lognorm(0.2, scale=5e-9),
    )
    flow = sf.Darcy(mesh, head={"river": 12.0, "lake": 10.0}, thickness=15.0, source=sf.Parameter("recharge"))

    event = sf.rare_event(flow, inputs, "head", at=CELLAR, above=FLOOR, tolerance=tolerance, seed=1)
    event.write(output / "rare_flood.vtu")
    sf.plot(event, path=output / "rare_flood.png")

    recharges = event.examples.sample(len(event.examples))["recharge"]
    print(event)
    print(f"In the failures the recharge is {np.median(recharges) / 5e-9:.2f} times its median.")
    return event, flow


if __name__ == "__main__":
    main()
