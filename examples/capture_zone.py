"""Which land drains to a well within ten years, in a synthetic aquifer of uncertain conductivity."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochfem as sf

YEAR = 365.25 * 86400
WELL = sf.Well((2800, 1850), -0.012, name="supply")  # In m3/s.
THICKNESS = 20.0
POROSITY = 0.2


def main(output: Path = Path("output"), samples: int = 500) -> dict:
    mesh = sf.example_mesh("aquifer")
    kernel = sf.Exponential(variance=1.0, length=(900, 300), angles=np.radians(30))
    conductivity = sf.LogNormal(sf.KarhunenLoeve(mesh, kernel, terms=60), median=3e-4)
    flow = sf.Darcy(mesh, head={"river": 14.0, "lake": 10.0}, wells=[WELL], thickness=THICKNESS)

    def captured(solution):
        paths = sf.track(solution, mesh.centroids, time=10 * YEAR, steps=1, porosity=POROSITY)
        return paths.exit_boundary[0] == WELL.name

    result = sf.monte_carlo(flow, conductivity, samples=samples, seed=1, quantities={"captured": captured})
    chance = result["captured"].mean
    sf.write_vtk(output / "capture_zone.vtu", mesh, cell_data={"chance": chance})

    # Backward paths from a ring around the well outline the zone for one conductivity.
    angles = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    ring = WELL.point + np.column_stack([np.cos(angles), np.sin(angles)])
    paths = sf.track(flow.solve(3e-4), ring, time=10 * YEAR, steps=200, porosity=POROSITY, backward=True)
    paths.write(output / "capture_zone.vtp")

    figure, panel = plt.subplots(figsize=(8, 5), layout="constrained")
    colours = panel.tripcolor(*mesh.points.T, mesh.cells, chance, cmap="YlGnBu", vmin=0, vmax=1)
    panel.plot(paths.positions[0, ..., 0], paths.positions[0, ..., 1], color="tab:red", linewidth=0.6)
    panel.set(
        aspect="equal", xlabel="x in m", ylabel="y in m", title="Red: backward paths in a uniform aquifer"
    )
    figure.colorbar(colours, label="chance of reaching the well within ten years", shrink=0.85)
    figure.savefig(output / "capture_zone.png", dpi=90)
    plt.close(figure)

    areas = {"mean": chance @ mesh.volumes, "pumped": -WELL.rate * 10 * YEAR / (POROSITY * THICKNESS)}
    print(f"mean area {areas['mean'] / 1e6:.3f} km2; the water pumped fills {areas['pumped'] / 1e6:.3f}")
    for level in (0.05, 0.5, 0.95):
        print(f"chance above {level:.0%}: {mesh.volumes[chance > level].sum() / 1e6:.2f} km2")
    return areas


if __name__ == "__main__":
    main()
