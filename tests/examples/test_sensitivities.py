import pytest
import pyvista as pv


def test_the_stage_alone_sets_the_head_on_the_river(run_example, tmp_path):
    result = run_example("sensitivities", samples=100)
    grid = pv.read(tmp_path / "sensitivities.vtu")
    river, lake = (result.mesh.facets[result.mesh.boundaries[name]] for name in ("river", "lake"))
    error = grid["head_total_sobol_error_stage"][river].max()
    assert grid["head_total_sobol_stage"][river] == pytest.approx(1, abs=3 * error)
    assert grid["head_total_sobol_k"][river].max() < 1e-20
    assert not grid["head_total_sobol_stage"][lake].any()
    assert (tmp_path / "sensitivities.png").stat().st_size > 10_000
