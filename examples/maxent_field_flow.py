"""The tensor field of Guilleminot, Soize and Ghanem (2012, section 4.2), and the flow through it."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochfem as sf


def main(output: Path = Path("output"), cells: int = 60, samples: int = 2000) -> dict:
    mesh = sf.box_mesh((20.0, 20.0), (cells, cells))
    germ = sf.KarhunenLoeve(mesh, sf.SincSquared(length=4.0), terms=60)
    permeability = sf.MaxEntTensor(germ, mean=1e-10 * np.diag([1.05, 0.95]), alpha=60, tau=500)
    flow = sf.Darcy(mesh, head={"xmin": 1.0, "xmax": 0.0})
    result = sf.monte_carlo(flow, permeability, samples=samples, seed=1)

    k = permeability.sample(1, seed=1)[0]
    sf.write_vtk(output / "maxent_field.vtu", mesh, cell_data={"permeability": k})
    result.write(output / "maxent_flow.vtu")

    small, large = np.linalg.eigvalsh(k).T
    maps = {
        "Larger principal value / 1e-10": 1e10 * large.reshape(cells, cells),
        "Smaller principal value / 1e-10": 1e10 * small.reshape(cells, cells),
        "Standard deviation of the head": result["head"].std.reshape(cells + 1, cells + 1),
    }
    figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    for panel, (title, values) in zip(panels, maps.items(), strict=True):
        figure.colorbar(panel.imshow(values, origin="lower", extent=(0, 20, 0, 20)))
        panel.set_title(title)
    figure.savefig(output / "maxent_field_flow.png", dpi=80)
    plt.close(figure)

    outflow = result["outflow:xmax"]
    print(permeability)
    print(f"outflow {outflow.mean:.4g} +- {outflow.std:.2g}; head std up to {result['head'].std.max():.2g}")
    return {"outflow": outflow.mean, "head": result["head"].mean, "points": mesh.points}


if __name__ == "__main__":
    main()
