"""The mean flow through a square of synthetic soil, to 0.5%, mostly from solves on coarse meshes."""

from pathlib import Path

import stochfem as sf


def main(output: Path = Path("output"), finest: int = 128, tolerance: float = 0.005) -> sf.Result:
    meshes = [sf.box_mesh((1, 1), (finest // ratio, finest // ratio)) for ratio in (16, 8, 4, 2, 1)]
    kernel = sf.SeparableExponential(variance=1.0, length=0.3)
    field = sf.LogNormal(sf.KarhunenLoeve(meshes[-1], kernel, terms=400, method="analytic"))
    levels = [(sf.Darcy(mesh, head={"xmin": 1, "xmax": 0}), field.averaged(mesh)) for mesh in meshes]

    result = sf.multilevel(levels, tolerance=tolerance, seed=1)
    result.write(output / "multilevel_flow.vtu")
    sf.plot(result, "outflow:xmax", path=output / "multilevel_flow.png")

    flow = result["outflow:xmax"]
    print(result.levels)
    print(f"The mean flow is {flow.mean:.4f} +- {flow.error:.4f}, with a bias of about {flow.bias:.1g}.")
    return result


if __name__ == "__main__":
    main()
