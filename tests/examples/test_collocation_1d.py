import numpy as np
import pytest

import stochfem as sf


def test_comeaus_figures(run_example, tmp_path):
    found = run_example("collocation_1d")
    assert found["solves"] == 10
    assert found["energy"] == pytest.approx(0.814, abs=5e-4)
    assert found["collocation"]["variance at 5"] == pytest.approx(0.1288, abs=1e-4)
    assert found["collocation"]["mean at 2.5"] == pytest.approx(6.479, abs=1e-3)
    # The untruncated field's values, within three standard errors of 10,000 samples.
    assert found["Monte Carlo"]["variance at 5"] == pytest.approx(0.137, abs=0.005)
    assert found["Monte Carlo"]["mean at 2.5"] == pytest.approx(6.481, abs=0.009)
    assert (tmp_path / "collocation_1d.png").exists()


@pytest.mark.parametrize(
    ("terms", "options", "expected", "digit"),
    [
        (6, {}, (6.480, 0.087, 0.1351), (1e-3, 1e-3, 1e-4)),
        (3, {"design": "sparse-grid", "degree": 10}, (6.47989, 0.08183, 0.13237), (1e-5,) * 3),
    ],
)
def test_more_terms_and_more_degrees_reach_the_closed_form_values(terms, options, expected, digit):
    mesh = sf.box_mesh(10.0, 400)
    field = sf.LogNormal(sf.KarhunenLoeve(mesh, sf.Exponential(length=4.0), terms=terms, method="analytic"))
    head = sf.collocation(sf.Darcy(mesh, head={"xmin": 7.0, "xmax": 5.0}), field, **options)["head"]
    found = head.mean[100], head.variance[100], head.variance[200]
    assert (np.abs(np.subtract(found, expected)) <= np.divide(digit, 2)).all()
