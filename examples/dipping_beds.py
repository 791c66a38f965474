"""A kernel from the azimuth and dip of the beds, beside the angles that one might guess."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import stochfem as sf

AZIMUTH = 165.0  # Of the direction in which the beds descend, in degrees clockwise from north.
DIP = 25.0  # Degrees below the horizontal.
LENGTHS = (80.0, 80.0, 6.0)  # Down the dip, along the strike, and across the beds.


def main(output: Path = Path("output"), cells: int = 100) -> dict[str, float]:
    angles = {
        "Converted angles": Rotation.from_euler("ZY", [90 - AZIMUTH, DIP], degrees=True).as_euler("zyx"),
        "(90 - azimuth, dip) taken as angles": np.radians([90 - AZIMUTH, DIP]),
    }
    # A vertical section along the azimuth, which must show the full dip.
    section = sf.box_mesh((100.0, 50.0), (cells, cells // 2))
    bearing = np.radians(AZIMUTH)
    to_space = np.array([[np.sin(bearing), np.cos(bearing), 0], [0, 0, 1]])
    down_dip = LENGTHS[0] * np.array([[np.cos(np.radians(DIP)), -np.sin(np.radians(DIP))]]) @ to_space

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    numbers = {}
    for axes, (title, turns) in zip(figure.subplots(1, 2, sharey=True), angles.items(), strict=True):
        kernel = sf.Matern(length=LENGTHS, angles=turns)
        numbers[f"{title}: correlation one length down the dip"] = kernel([[0, 0, 0]], down_dip).item()
        field = sf.LU(section, lambda x, y, kernel=kernel: kernel(x @ to_space, y @ to_space))
        values = field.sample(1, seed=3).reshape(cells // 2, cells)
        axes.imshow(values, origin="lower", extent=(0, 100, 0, 50), cmap="RdBu_r", vmin=-3, vmax=3)
        axes.axline((50, 25), slope=-np.tan(np.radians(DIP)), color="black", label="the measured dip")
        axes.set(title=title, xlabel="distance along the azimuth (m)", xlim=(0, 100), ylim=(0, 50))
    figure.axes[0].set_ylabel("elevation (m)")
    figure.axes[0].legend(loc="lower left")
    for name, value in numbers.items():
        print(f"{name}: {value:.3g}")
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "dipping_beds.png", dpi=80)
    return numbers


if __name__ == "__main__":
    main()
