import pyvista

from stochfem.cli import main


def test_the_demo_runs_in_an_empty_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--samples", "16"]) == 0
    assert "in ParaView" in capsys.readouterr().out
    assert (tmp_path / "output" / "aquifer.png").read_bytes().startswith(b"\x89PNG")
    heads = pyvista.read(tmp_path / "output" / "aquifer.vtu")["head_mean"]
    assert (heads.min(), heads.max()) == (10, 12)
