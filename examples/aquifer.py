"""The main job: a mesh and an uncertain conductivity in, flow statistics for ParaView out."""

from pathlib import Path

import numpy as np

import stochfem as sf


def main(output: Path = Path("output"), samples: int = 2000) -> sf.Result:
    mesh = sf.example_mesh("aquifer")
    kernel = sf.Exponential(variance=1.0, length=(900, 300), angles=np.radians(30))
    conductivity = sf.LogNormal(sf.KarhunenLoeve(mesh, kernel, terms=40), median=1e-4)
    flow = sf.Darcy(mesh, head={"river": 12.0, "lake": 10.0})

    result = sf.monte_carlo(flow, conductivity, samples=samples, seed=1)
    result.write(output / "aquifer.vtu")
    sf.plot(result, "head", path=output / "aquifer.png")

    low, high = result["outflow:lake"].quantile([0.05, 0.95])
    print(result)
    print(f"With 90% probability the lake receives {low:.3g} to {high:.3g} m3/s per metre of thickness.")
    print(f"Open {output / 'aquifer.vtu'} in ParaView, or look at {output / 'aquifer.png'}.")
    return result


if __name__ == "__main__":
    main()
