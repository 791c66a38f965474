"""How alpha and tau shape a random permeability tensor (Guilleminot, Soize and Ghanem 2012, section 4.1)."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import stochfem as sf

MEAN = np.diag([1.05, 0.95])
STUDIES = {
    "alpha narrows every entry": [(20, (100, 100)), (50, (100, 100)), (80, (100, 100))],
    "tau narrows both principal values": [(60, (1, 1)), (60, (100, 100)), (60, (1e4, 1e4))],
    "tau narrows one direction": [(80, (1e4, 1)), (80, (1, 1e4))],
}


def main(output: Path = Path("output"), samples: int = 400_000) -> dict:
    point = sf.LU(sf.box_mesh((1.0, 1.0), (1, 1)), sf.SincSquared())
    figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
    dispersions = {}
    print("alpha  tau             mu                        delta_G  delta_K  CVs of principal values")
    for panel, (title, cases) in zip(panels, STUDIES.items(), strict=True):
        for colour, (alpha, tau) in enumerate(cases):
            field = sf.MaxEntTensor(point, mean=MEAN, alpha=alpha, tau=tau)
            k = field.sample(samples, seed=1)[:, 0]
            delta = dispersions[alpha, tau] = np.sqrt(np.mean((k - MEAN) ** 2) / np.mean(MEAN**2))
            small, large = np.linalg.eigvalsh(k).T
            print(
                f"{alpha:5}  {tau[0]:<7g}{tau[1]:<7g}{field.mu[0]:12.4f}{field.mu[1]:12.4f}    "
                f"{field.dispersion:.5f}  {delta:.3f}    "
                f"{large.std() / large.mean():.1%}, {small.std() / small.mean():.1%}"
            )
            style = {"bins": np.linspace(0.5, 1.5, 121), "density": True, "histtype": "step"}
            label = f"alpha {alpha}, tau {tau[0]:g}, {tau[1]:g}"
            panel.hist(large, color=f"C{colour}", label=label, **style)
            panel.hist(small, color=f"C{colour}", linestyle=":", **style)
        panel.set(title=title, xlabel="larger (solid) and smaller (dotted) principal value", ylabel="density")
        panel.margins(y=0.3)
        panel.legend(loc="upper left", frameon=False)
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "maxent_parameter_study.png", dpi=100)
    plt.close(figure)
    return dispersions


if __name__ == "__main__":
    main()
