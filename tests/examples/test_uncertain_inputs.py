import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import dot, grad

import stochfem as sf


def effective_conductivities(ks, size, cells):
    """For flow along x, by scikit-fem alone. Each row of ``ks`` runs with x fastest."""
    mesh = skfem.MeshQuad.init_tensor(
        *(np.linspace(0, end, n + 1) for end, n in zip(size, cells, strict=True))
    )
    basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)
    column, row = (mesh.p[:, mesh.t].mean(axis=1).T * cells // size).astype(int).T
    form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    fixed = np.flatnonzero(np.isin(mesh.p[0], (0, size[0])))
    for k in ks:
        matrix = form.assemble(basis, k=np.repeat(k[row * cells[0] + column, None], 4, axis=1))
        head = skfem.solve(*skfem.condense(matrix, x=1.0 * (mesh.p[0] == 0), D=fixed))
        yield head @ matrix @ head * size[0] / size[1]


def test_sand_carries_the_flow_once_it_connects(run_example, tmp_path):
    share, little, much = run_example("facies", cells=30, samples=40).values()
    mesh = sf.box_mesh((1000.0, 500.0), (30, 15))
    drawn = sf.Inputs(
        shape=sf.Circulant(mesh, sf.Matern(nu=1.5, length=(120, 40))),
        share=stats.uniform(0.25, 0.5),
        texture=sf.Circulant(mesh, sf.Exponential(variance=0.25, length=50)),
    ).sample(40, seed=1)
    sand = stats.norm.cdf(drawn["shape"]) < drawn["share"][:, None]
    ks = np.where(sand, 1e-3, 1e-6) * np.exp(drawn["texture"])
    shares = sand.mean(axis=1)
    assert share == pytest.approx(shares.mean())
    for found, chosen in ((little, shares < 0.35), (much, shares > 0.65)):
        literal = list(effective_conductivities(ks[chosen], (1000, 500), (30, 15)))
        assert found == pytest.approx(np.median(literal), rel=1e-6)
    assert (tmp_path / "facies.png").exists()


def test_an_uncertain_mean_adds_its_variance_to_that_of_the_flow(run_example, tmp_path):
    """To first order, ln Q is the mean of ln K over the cells."""
    known, uncertain = run_example("uncertain_moments", cells=12, samples=2000).values()
    centres = (np.indices((12, 12)).reshape(2, -1).T + 0.5) * 1000 / 12
    variance = np.exp(-np.linalg.norm(centres[:, None] - centres, axis=2) / 100).mean()
    errors = 3.3 / np.sqrt(2 * 2000)
    assert known == pytest.approx(np.sqrt(variance), rel=errors + 0.05)  # Second order adds some percent.
    assert uncertain == pytest.approx(np.sqrt(variance + 0.4**2), rel=errors + 0.02)
    assert (tmp_path / "uncertain_moments.png").exists()


def test_only_converted_angles_follow_the_beds(run_example, tmp_path):
    converted, guessed = run_example("dipping_beds", cells=24).values()
    assert converted == pytest.approx((1 + np.sqrt(3)) * np.exp(-np.sqrt(3)))
    azimuth, dip = np.radians([165, 25])
    down_dip = 80 * np.array([np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), -np.sin(dip)])
    across = down_dip @ [
        np.sin(dip),
        0,
        np.cos(dip),
    ]  # The guess tilts the beds about y, whatever the azimuth.
    distance = np.sqrt(3 * (1 - (across / 80) ** 2 + (across / 6) ** 2))
    assert guessed == pytest.approx((1 + distance) * np.exp(-distance))
    assert (tmp_path / "dipping_beds.png").exists()


def test_recharge_alone_decides_the_flow_to_the_only_river(run_example, tmp_path):
    """That flow is a multiple of the recharge, and the head at the river is the stage."""
    k, recharge, stage, at_river = run_example("recharge_and_stage", samples=64).values()
    assert [k, stage] == pytest.approx([0, 0], abs=1e-9)
    drawn = sf.Inputs(k=stats.norm(np.zeros(40)), recharge=stats.lognorm(0.25), stage=stats.norm()).sample(
        128, seed=1
    )
    for found, values in ((recharge, drawn["recharge"]), (at_river, drawn["stage"])):
        jansen = np.mean((values[::2] - values[1::2]) ** 2) / 2 / values.var(ddof=1)
        assert found == pytest.approx(jansen, rel=1e-6)
    assert (tmp_path / "recharge_and_stage.png").exists()
