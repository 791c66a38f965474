import numpy as np
import pytest

import stochfem as sf


@pytest.fixture(scope="session")
def normals():
    """Makes a field whose cell values are its inputs. The class is local, so workers need not import it."""

    class Normals(sf.RandomField):
        def __init__(self, dimension):
            self.mesh, self.dimension = sf.box_mesh(1.0, dimension), dimension

        def realize(self, xi):
            return np.array(xi)

    return Normals


@pytest.fixture(scope="session")
def mixed_model():
    """A model with a number, a short vector and a field, for a field of at least three cells."""
    return lambda k: {"number": np.exp(k[0]), "vector": k[:3], "field": np.exp(np.resize(k, 80))}


@pytest.fixture(scope="session")
def darcy_study():
    mesh = sf.box_mesh((2.0, 1.0), (8, 4), simplex=True)
    gaussian = sf.KarhunenLoeve(mesh, sf.Exponential(variance=0.3, length=1.0), terms=4)
    return sf.Darcy(mesh, head={"xmin": 7.0, "xmax": 5.0}), sf.LogNormal(gaussian, median=1e-18)


@pytest.fixture(scope="session")
def assert_same():
    """Asserts that two results agree in every statistic, to 1e-12 of its largest value."""

    def statistics(item):
        yield from (item.mean, item.variance, item.quantile([0.05, 0.5, 0.99]), item.exceedance(item.mean))
        yield from (
            getattr(item, name) for name in ("error", "samples", "coefficients") if hasattr(item, name)
        )
        if hasattr(item, "sobol") and hasattr(item, "interval"):
            for indices in (item.sobol(), item.total_sobol()):
                yield np.array([*indices.values(), *indices.error.values()])

    def check(result, expected):
        assert (list(result), result.solves, result.seed) == (list(expected), expected.solves, expected.seed)
        for name in expected:
            for found, wanted in zip(statistics(result[name]), statistics(expected[name]), strict=True):
                np.testing.assert_allclose(
                    found, wanted, rtol=0, atol=1e-12 * np.abs(wanted).max(), strict=True
                )

    return check
