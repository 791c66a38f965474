"""Settings for the examples in docstrings."""

import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _docstring_examples(request):
    """Each example has ``np`` and ``sf``, and writes its files in an empty folder."""
    if isinstance(request.node, pytest.DoctestItem):
        import numpy as np

        import stochfem as sf

        request.getfixturevalue("doctest_namespace").update(np=np, sf=sf)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
