import pytest
import pyvista as pv


def test_statistics_obey_the_physics_and_reach_the_file(run_example, tmp_path, capsys):
    result = run_example("aquifer", samples=64)
    assert "aquifer.vtu" in capsys.readouterr().out
    grid, mesh = pv.read(tmp_path / "aquifer.vtu"), result.mesh
    assert (grid["head_mean"].min(), grid["head_mean"].max()) == pytest.approx((10, 12))
    assert grid["head_std"][mesh.facets[mesh.boundaries["river"]]].max() == 0
    assert grid["flux_mean"].shape == (len(mesh.cells), 3)
    assert result["outflow:lake"].samples == pytest.approx(-result["outflow:river"].samples, rel=1e-9)
    # Darcy's law for a strip 2 km wide and 4 km long gives 1e-4; the real outline is within a factor of two.
    assert 5e-5 < result["outflow:lake"].mean < 2e-4
    assert (tmp_path / "aquifer.png").stat().st_size > 10_000
