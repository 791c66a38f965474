import numpy as np
import pytest
import pyvista as pv


def test_the_hole_concentrates_a_stress_that_balances_the_load(run_example, tmp_path, capsys):
    result = run_example("elastic_plate", cells=16, samples=16)
    assert "in lanes" in capsys.readouterr().out
    mesh = result.mesh
    # By virtual work with v = (x, 0), the integral of the stress is the load times its arm.
    assert result["stress"].mean @ mesh.volumes == pytest.approx(80 * 80, rel=1e-9)
    # Kirsch's 3 at the rim has fallen to 2.6 at the middle of the first cell.
    assert 2.3 < result["peak"].mean < 3.2
    assert np.argmax(result["stress"].mean) == mesh.locate([(0.3, 10.5)])[0]
    assert pv.read(tmp_path / "elastic_plate.vtu")["u_mean"].shape == (len(mesh.points), 3)
    assert (tmp_path / "elastic_plate.png").stat().st_size > 10_000
