import numpy as np
import pyvista as pv
from scipy.special import exp1


def test_the_band_holds_theis_and_the_aquifer_recovers(run_example, tmp_path):
    result = run_example("drawdown_and_recovery", samples=16, cells=60)
    drawdown = result["drawdown"].samples
    theis = 800 / (4 * np.pi * 200) * exp1(20**2 * 1e-3 / (4 * 200 * 0.5))
    assert drawdown[:, 24, 0].min() < theis < drawdown[:, 24, 0].max()
    assert (drawdown[:, -1, 0] < drawdown[:, 24, 0] / 5).all()
    assert len(pv.get_reader(tmp_path / "drawdown_and_recovery.pvd").time_values) == 40
    assert (tmp_path / "drawdown_and_recovery.png").stat().st_size > 10_000
