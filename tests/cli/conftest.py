import pytest


@pytest.fixture(autouse=True)
def _no_notice_of_compiling(monkeypatch):
    """These tests read what a command prints, which must not depend on the state of the cache."""
    monkeypatch.setattr("stochfem._compile._said", True)
