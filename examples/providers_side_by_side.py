"""The four Gaussian providers on one grid: a realisation of each, and its covariance along a line."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import stochfem as sf


def main(output: Path = Path("output"), side: int = 128, samples: int = 1000) -> dict[str, float]:
    mesh = sf.box_mesh((1.0, 1.0), (side, side))
    kernel = sf.Exponential(length=0.1)
    fields = {
        "KarhunenLoeve, 60 terms": sf.KarhunenLoeve(mesh, kernel, terms=60),
        "LU": sf.LU(mesh, kernel),
        "Circulant": sf.Circulant(mesh, kernel),
        "Labtran, beta = 0.5": sf.Labtran(mesh, beta=0.5),
    }
    line = side * (side // 2) + np.arange(side // 2, side)  # From the centre to the east edge.
    points = mesh.centroids[line]
    lags = points[:, 0] - points[0, 0]

    figure = Figure(figsize=(12, 5.6), layout="constrained")
    top, bottom = figure.subplots(2, 4, height_ratios=(3, 2), sharey="row")
    variances = {}
    for (name, field), picture, curve in zip(fields.items(), top, bottom, strict=True):
        values = field.sample(samples, seed=1)
        variances[name] = float(values.var(axis=0).mean())
        print(f"{field}\n  variance: {variances[name]:.3f} sampled, {field.variance.mean():.3f} stated")

        image = picture.imshow(values[0].reshape(side, side), origin="lower", vmin=-3, vmax=3, cmap="RdBu_r")
        picture.set(title=name, xticks=[], yticks=[])
        curve.plot(lags, values[:, line[0]] @ values[:, line] / samples, ".", label=f"{samples} samples")
        curve.plot(lags, field.covariance(line[0])[0, line], label="field.covariance")
        if not isinstance(field, sf.Labtran):
            curve.plot(lags, kernel(points[:1], points)[0], "k:", label="kernel")
        curve.set_xlabel("lag")
    figure.colorbar(image, ax=top, label="Y")
    bottom[0].set_ylabel("covariance")
    bottom[0].legend()
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "providers_side_by_side.png", dpi=80)
    return variances


if __name__ == "__main__":
    main()
