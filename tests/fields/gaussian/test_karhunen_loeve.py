import pickle

import gstools as gs
import numpy as np
import pytest
import skfem
from scipy import spatial

import stochfem as sf

SEPARABLE = sf.SeparableExponential(length=0.5)


def separable(x, y):
    return np.exp(-2 * spatial.distance.cdist(x, y, "cityblock"))


def moved(mesh, function):
    return sf.Mesh(function(np.array(mesh.points)), mesh.cells)


def jittered(cells, simplex):
    """A unit box whose inner points are shaken, so that no two cells are alike."""

    def shake(points):
        shifts = np.random.default_rng(0).uniform(-0.2, 0.2, points.shape) / cells
        return points + shifts * ((points > 1e-9) & (points < 1 - 1e-9))

    return moved(sf.box_mesh([1] * len(cells), cells, simplex=simplex), shake)


def analytic(mesh, kernel, terms):
    return sf.KarhunenLoeve(mesh, kernel, terms=terms, method="analytic")


def gauss(cells, order=4):
    """Gauss points and weights on the cells of the unit box."""
    roots, shares = np.polynomial.legendre.leggauss(order)
    axes = [((np.arange(n)[:, None] + (roots + 1) / 2) / n).ravel() for n in cells]
    weights = np.prod(np.meshgrid(*(np.tile(shares / 2 / n, n) for n in cells), indexing="ij"), axis=0)
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(cells)), weights.ravel()


@pytest.mark.filterwarnings("ignore:Cells are longer")
class TestAnalytic:
    @pytest.mark.parametrize(
        ("origin", "side", "length", "expected"),
        [
            (0, 10, 4, [5.14655732, 2.08357000, 0.91147860, 0.47788108, 0.28752720]),
            (-1, 2, 1, [1.14931043, 0.39094124, 0.15704921, 0.07955658, 0.04712668]),
        ],
    )
    def test_tabulated_eigenvalues(self, origin, side, length, expected):
        mesh = sf.box_mesh(side, 3, origin=origin)
        assert analytic(mesh, sf.Exponential(length=length), 5).eigenvalues == pytest.approx(
            expected, abs=1e-8
        )

    def test_three_terms_keep_comeaus_share(self):
        field = sf.KarhunenLoeve(sf.box_mesh(10, 9), sf.Exponential(length=4), energy=0.8, method="analytic")
        assert (field.dimension, round(field.energy, 3)) == (3, 0.814)

    def test_modes_are_orthonormal_and_solve_the_integral_equation(self):
        kernel = sf.SeparableExponential(2.0, (0.7, 0.2))
        field = analytic(sf.box_mesh((1, 1), (2, 2)), kernel, 12)
        points, weights = gauss((10, 10), 6)
        values, places = field.eigenfunctions(points), [[0.3, 0.6], [1, 0]]  # The kinks lie on cell edges.
        assert (values * weights) @ values.T == pytest.approx(np.eye(12), abs=1e-6)
        expected = field.eigenvalues[:, None] * field.eigenfunctions(places)
        assert (values * weights) @ kernel(points, places) == pytest.approx(expected, abs=1e-7)

    def test_the_largest_products_are_chosen(self):
        sides, lengths = (1, 2, 3), (1e-3, 0.5, 1e4)
        factors = [
            analytic(sf.box_mesh(side, 1), sf.Exponential(length=length), 60).eigenvalues
            for side, length in zip(sides, lengths, strict=True)
        ]
        expected = np.sort(np.einsum("i,j,k", *factors), axis=None)[:-61:-1]
        field = analytic(sf.box_mesh(sides, (1, 1, 1)), sf.SeparableExponential(length=lengths), 60)
        assert field.eigenvalues == pytest.approx(expected, rel=1e-13)


class TestGalerkin:
    def test_convergence_to_the_analytic_modes(self):
        errors = []
        for cells in (12, 24, 48):
            mesh, (points, weights) = sf.box_mesh(1, cells), gauss([cells])
            field, exact = sf.KarhunenLoeve(mesh, SEPARABLE, terms=6), analytic(mesh, SEPARABLE, 6)
            gaps = field.eigenfunctions(points) - exact.eigenfunctions(points)
            errors.append(
                [abs(field.eigenvalues[0] / exact.eigenvalues[0] - 1), np.sqrt(gaps[0] ** 2 @ weights)]
            )
        assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.15)
        assert field.eigenvalues == pytest.approx(exact.eigenvalues, rel=2e-4)
        assert np.sqrt(gaps**2 @ weights).max() < (5.2 * np.pi / 48) ** 2 / np.sqrt(720) * 1.1

    def test_the_grid_keeps_galerkins_fourth_order(self):
        """Projection on linear elements takes ``(w h)**4 / 720`` from the eigenvalue of wave number ``w``."""
        mesh, kernel = sf.box_mesh(1, 800), sf.Exponential(length=0.5)
        field, exact = sf.KarhunenLoeve(mesh, kernel, terms=80), analytic(mesh, kernel, 80)
        loss = 1 - field.eigenvalues[-1] / exact.eigenvalues[-1]
        assert loss == pytest.approx((79 * np.pi / 800) ** 4 / 720, rel=0.1)

    @pytest.mark.parametrize(
        ("cells", "simplex", "kernel", "tolerance"),
        [
            ((12, 12), True, SEPARABLE, 3e-3),
            ((12, 12), False, SEPARABLE, 4e-3),
            ((4, 4, 4), False, SEPARABLE, 4e-2),
            ((35, 35), True, SEPARABLE, 5e-5),
            ((35, 35), False, SEPARABLE, 5e-5),
            ((9, 9, 9), True, SEPARABLE, 2e-3),
            ((9, 9, 9), False, SEPARABLE, 2e-3),
            ((50, 50), True, separable, 3e-3),
            ((9, 9, 9), False, separable, 1.5e-2),
        ],
    )
    def test_every_cell_type_on_every_route(self, cells, simplex, kernel, tolerance):
        mesh = jittered(cells, simplex)
        field, exact = sf.KarhunenLoeve(mesh, kernel, terms=10), analytic(mesh, SEPARABLE, 10)
        assert field.eigenvalues == pytest.approx(exact.eigenvalues, rel=tolerance)
        assert field.energy == pytest.approx(exact.energy, rel=tolerance)
        first = field.eigenfunctions(mesh.centroids)[0] - exact.eigenfunctions(mesh.centroids)[0]
        assert np.sqrt(first**2 @ mesh.volumes) < 2 / cells[0] ** 2 + tolerance

    @pytest.mark.parametrize("cells", [(40,), (30, 30), (7, 7, 7)])
    def test_modes_are_orthonormal(self, cells):
        field = sf.KarhunenLoeve(sf.box_mesh([1] * len(cells), cells), sf.Matern(length=0.4), terms=9)
        points, weights = gauss(cells, 2)
        values = field.eigenfunctions(points)
        assert (values * weights) @ values.T == pytest.approx(np.eye(9), abs=1e-10)

    def test_less_than_half_the_error_of_interpolating_the_kernel(self):
        """OpenTURNS's P1 algorithm takes the kernel at the nodes, and solves ``K M f = lambda f``."""
        mesh = jittered((24, 24), True)
        mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(
            skfem.Basis(mesh.to_skfem(), skfem.ElementTriP1())
        )
        factor = np.linalg.cholesky(mass.toarray())
        theirs = np.linalg.eigvalsh(factor.T @ separable(mesh.points, mesh.points) @ factor)[:-31:-1]
        ours, exact = (
            sf.KarhunenLoeve(mesh, SEPARABLE, terms=30).eigenvalues,
            analytic(mesh, SEPARABLE, 30).eigenvalues,
        )
        assert np.all(abs(ours - exact) < abs(theirs - exact) / 2)

    def test_a_function_gives_what_the_built_in_kernel_gives(self):
        mesh = jittered((8, 8), True)
        ours, theirs = (sf.KarhunenLoeve(mesh, kernel, terms=20) for kernel in (SEPARABLE, separable))
        assert theirs.sample(2, seed=1) == pytest.approx(ours.sample(2, seed=1), abs=1e-9)

    def test_rotated_anisotropic_kernel_against_a_plain_nystrom_method(self):
        model = gs.Gaussian(dim=2, var=3, len_scale=(0.6, 0.25), angles=0.5)
        points, weights = gauss((1, 1), 20)
        matrix = model.cov_spatial((points[:, None] - points).reshape(-1, 2).T).reshape(400, 400)
        expected = np.linalg.eigvalsh(matrix * np.sqrt(np.outer(weights, weights)))[:-16:-1]
        field = sf.KarhunenLoeve(jittered((50, 50), True), model, terms=15)
        assert field.eigenvalues == pytest.approx(expected, rel=5e-5)

    @pytest.mark.parametrize(("cells", "tolerance"), [((200,), 1e-4), ((60, 60), 3e-3)])
    def test_brownian_motion_and_sheet(self, cells, tolerance):
        def kernel(x, y):
            assert min(x.min(), y.min()) >= 0
            return np.prod([np.minimum.outer(a, b) for a, b in zip(x.T, y.T, strict=True)], axis=0)

        line = ((np.arange(8) + 0.5) * np.pi) ** -2.0
        expected = line if len(cells) == 1 else np.sort(np.outer(line, line), axis=None)[:-9:-1]
        field = sf.KarhunenLoeve(sf.box_mesh([1] * len(cells), cells), kernel, terms=8)
        assert field.eigenvalues == pytest.approx(expected, rel=tolerance)
        assert field.energy == pytest.approx(expected.sum() * 2 ** len(cells), rel=tolerance)

    def test_a_kernel_that_jumps_between_regions(self):
        mesh = sf.box_mesh((1, 1), (50, 50)).with_regions(left=lambda p: p[:, 0] < 0.3)
        field = sf.KarhunenLoeve(
            mesh, lambda x, y: 1.0 * np.equal.outer(x[:, 0] < 0.3, y[:, 0] < 0.3), terms=3
        )
        # A continuous basis smears the jump over a cell, which costs h / sqrt(48) of each side.
        assert field.eigenvalues == pytest.approx([0.7 - 0.02 / 48**0.5, 0.3 - 0.02 / 48**0.5, 0], abs=1e-4)


@pytest.mark.filterwarnings("ignore:Cells are longer")
class TestHardDomains:
    def test_long_thin_and_turned_at_map_coordinates(self):
        strip, kernel = sf.box_mesh((1000, 1), (400, 2), simplex=True), sf.SeparableExponential(length=50)
        turn = np.array([[np.cos(0.6), np.sin(0.6)], [-np.sin(0.6), np.cos(0.6)]])
        mesh = moved(strip, lambda points: points @ turn + [5e5, 7e6])
        field = sf.KarhunenLoeve(mesh, sf.SeparableExponential(1e-36, 50, 0.6), terms=30)
        assert 1e36 * field.eigenvalues == pytest.approx(analytic(strip, kernel, 30).eigenvalues, rel=5e-5)
        # An isotropic kernel sees a strip as a line, up to (width * wave number)**2.
        field, line = sf.KarhunenLoeve(mesh, sf.Exponential(length=50), terms=10), sf.box_mesh(1000, 1)
        assert field.eigenvalues == pytest.approx(analytic(line, kernel, 10).eigenvalues, rel=1e-3)

    @pytest.mark.parametrize(
        ("cells", "length", "tolerance"), [(40, 0.025, 1e-4), (10, 0.02, 3e-3), (40, (3, 0.02), 2e-3)]
    )
    def test_lengths_near_or_below_the_cell_size(self, cells, length, tolerance):
        mesh, kernel = sf.box_mesh((1, 1), (cells, cells)), sf.SeparableExponential(length=length)
        field = sf.KarhunenLoeve(mesh, kernel, terms=10)
        assert field.eigenvalues == pytest.approx(analytic(mesh, kernel, 10).eigenvalues, rel=tolerance)

    def test_layers_far_thicker_than_the_vertical_length(self):
        """The problem separates, so its eigenvalues are products of those on the three axes' own meshes."""
        sides, cells, lengths = (1000, 1000, 1), (10, 10, 4), (500, 400, 0.03)
        factors = [
            sf.KarhunenLoeve(sf.box_mesh(side, n), sf.Exponential(length=length), terms=5).eigenvalues
            for side, n, length in zip(sides, cells, lengths, strict=True)
        ]
        field = sf.KarhunenLoeve(sf.box_mesh(sides, cells), sf.SeparableExponential(length=lengths), terms=8)
        assert field.eigenvalues == pytest.approx(
            np.sort(np.einsum("i,j,k", *factors), axis=None)[:-9:-1], rel=2e-3
        )

    def test_graded_mesh(self):
        mesh = moved(sf.box_mesh((1, 1), (40, 40), simplex=True), lambda points: points**4)
        ratios = (
            sf.KarhunenLoeve(mesh, SEPARABLE, terms=10).eigenvalues
            / analytic(mesh, SEPARABLE, 10).eigenvalues
        )
        # Galerkin's eigenvalues lie below the true ones, by at most (w h)**4 / 720 for the largest cell.
        assert np.all((ratios < 1 + 1e-6) & (ratios > 1 - (10 * 0.1) ** 4 / 720))

    def test_a_grid_that_proves_too_coarse_is_refined(self, monkeypatch):
        monkeypatch.setattr("stochfem.fields.gaussian.kl.grid._PHASE_STEP", 4.0)
        monkeypatch.setattr("stochfem.fields.gaussian.kl.grid._SMALLEST_GRID", {2: 1})
        mesh = sf.box_mesh((1, 1), (60, 60))
        field = sf.KarhunenLoeve(mesh, SEPARABLE, terms=30)
        assert field.eigenvalues == pytest.approx(analytic(mesh, SEPARABLE, 30).eigenvalues, rel=1e-3)

    @pytest.mark.parametrize(
        ("length", "terms", "message"), [(0.002, 3, "correlation lengths apart"), (2.0, 60, "too few points")]
    )
    def test_too_few_points_for_a_function_warn(self, monkeypatch, length, terms, message):
        for name in ("direct.MOST_POINTS", "direct._FEW_POINTS", "galerkin.MOST_POINTS"):
            monkeypatch.setattr(f"stochfem.fields.gaussian.kl.{name}", 300)
        monkeypatch.setattr("stochfem.fields.gaussian.kl.direct._MOST_BEFORE_CLUSTERING", 5000)
        with pytest.warns(UserWarning, match=message):
            sf.KarhunenLoeve(
                sf.box_mesh((1, 1), (25, 25)), lambda x, y: separable(x / length, y / length), terms=terms
            )

    def test_a_built_in_kernel_and_lu_need_no_more_points(self, monkeypatch):
        for name in ("direct.MOST_POINTS", "direct._FEW_POINTS", "galerkin.MOST_POINTS"):
            monkeypatch.setattr(f"stochfem.fields.gaussian.kl.{name}", 300)
        mesh = sf.box_mesh((1, 1), (25, 25))
        with pytest.warns(UserWarning, match="Built-in kernels allow far finer sampling, and LU needs none"):
            sf.KarhunenLoeve(mesh, separable, terms=60)
        line = sf.KarhunenLoeve(sf.box_mesh(1, 25), SEPARABLE, terms=26).eigenvalues
        exact = np.sort(np.outer(line, line).ravel())[::-1][:60]  # The problem separates on this mesh too.
        assert sf.KarhunenLoeve(mesh, SEPARABLE, terms=60).eigenvalues == pytest.approx(exact, rel=0.01)
        row = separable(mesh.centroids[:1], mesh.centroids)
        assert sf.LU(mesh, separable).covariance([0]) == pytest.approx(row)

    def test_lu_and_circulant_serve_where_eigenvalues_do_not_converge(self, monkeypatch):
        monkeypatch.setattr("stochfem.fields.gaussian.kl.eigen._RESTARTS", 1)
        mesh = sf.box_mesh(1, 1000)
        kernel = sf.Exponential(length=0.002)
        with pytest.raises(sf.SolverError, match="LU or Circulant suits better"):
            sf.KarhunenLoeve(mesh, kernel, terms=3)
        for provider in (sf.LU, sf.Circulant):
            assert provider(mesh, kernel).covariance([0])[0, 2] == pytest.approx(np.exp(-1))


class TestTruncation:
    @pytest.mark.parametrize("cells", [(300,), (3000,), (45, 45)])
    def test_energy_takes_the_fewest_terms(self, cells):
        mesh, energy = sf.box_mesh([1] * len(cells), cells), [0.995, 0.93][len(cells) - 1]
        field = sf.KarhunenLoeve(mesh, SEPARABLE, energy=energy)
        exact = sf.KarhunenLoeve(mesh, SEPARABLE, energy=energy, method="analytic")
        assert field.eigenvalues[:-1].sum() < energy <= field.energy
        assert field.dimension == pytest.approx(exact.dimension, abs=1)
        assert field.dimension > 60

    def test_all_terms_give_the_covariance_of_the_cells(self):
        mesh, kernel = sf.box_mesh(1, 50), sf.SquaredExponential(2.0, 0.2)
        field = sf.KarhunenLoeve(mesh, kernel, terms=51)
        # A linear function's centre is its mean, and averaging over a cell takes (h / length)**2 / 6.
        gap = np.abs(field.covariance(range(50)) - kernel(mesh.centroids, mesh.centroids)).max()
        assert gap == pytest.approx(2.0 * 0.1**2 / 6, rel=0.02)

    @pytest.mark.parametrize("cells", [100, 2000])
    def test_eigenvalues_that_fall_to_round_off(self, cells):
        field = sf.KarhunenLoeve(sf.box_mesh(1, cells), sf.SquaredExponential(length=0.5), terms=60)
        assert field.dimension == 60
        assert np.all(np.diff(field.eigenvalues) <= 0)
        assert field.eigenvalues[-1] == 0
        assert field.variance == pytest.approx(1, abs=2 / cells**2)

    def test_no_variance(self):
        field = sf.KarhunenLoeve(sf.box_mesh(1, 900), sf.Exponential(variance=0), terms=3, mean=2)
        assert np.all(field.sample(2) == 2)

    def test_a_nugget_counts_as_variance_not_kept(self):
        mesh = sf.box_mesh(1, 30)
        plain = sf.KarhunenLoeve(mesh, SEPARABLE, terms=4)
        with pytest.warns(UserWarning, match="nugget holds 20.0%"):
            field = sf.KarhunenLoeve(mesh, SEPARABLE + sf.Nugget(0.25), terms=4)
        assert field.eigenvalues == pytest.approx(plain.eigenvalues)
        assert field.energy == pytest.approx(0.8 * plain.energy)


class TestRealisations:
    def test_a_cell_holds_the_expansion_at_its_centroid(self):
        mesh = jittered((6, 5), False)
        field = sf.KarhunenLoeve(mesh, SEPARABLE, terms=7, mean=lambda p: p[:, 0])
        modes = np.sqrt(field.eigenvalues)[:, None] * field.eigenfunctions(mesh.centroids)
        assert field.realize(np.eye(7)) == pytest.approx(mesh.centroids[:, 0] + modes)
        assert field.variance == pytest.approx(np.sum(modes**2, axis=0))
        assert field.covariance([3, 9]) == pytest.approx((modes.T @ modes)[[3, 9]])

    @pytest.mark.parametrize(("cells", "terms"), [((10, 10), 2), ((30, 30), 7), ((7, 7, 7), 3)])
    def test_a_seed_survives_renumbering_with_the_cut_inside_a_repeated_eigenvalue(self, cells, terms):
        mesh = sf.box_mesh([1] * len(cells), cells)
        order = np.random.default_rng(0).permutation(len(mesh.points))
        shuffled = sf.Mesh(mesh.points[order], np.argsort(order)[mesh.cells])
        field, other = (sf.KarhunenLoeve(each, SEPARABLE, terms=terms) for each in (mesh, shuffled))
        longer = sf.KarhunenLoeve(mesh, SEPARABLE, terms=terms + 1)
        assert longer.eigenvalues[-1] == pytest.approx(longer.eigenvalues[-2], rel=1e-9)
        assert other.sample(2, seed=5) == pytest.approx(field.sample(2, seed=5), abs=1e-6)

    def test_a_seed_means_the_same_field_on_a_finer_mesh(self):
        kernel, points = sf.Exponential(length=0.5), np.random.default_rng(0).random((50, 2))
        coarse, fine = (
            sf.KarhunenLoeve(sf.box_mesh((1, 1), (n, n)), kernel, terms=8).eigenfunctions(points)
            for n in (16, 48)
        )
        assert np.abs(coarse - fine).max() < 0.1

    def test_a_field_from_a_lambda_pickles(self):
        field = sf.KarhunenLoeve(sf.box_mesh(1, 20), lambda x, y: separable(x, y), terms=4)
        for each in field, field.condition([0.5], [1.0]):
            copy = pickle.loads(pickle.dumps(each))
            assert np.array_equal(copy.sample(3, seed=1), each.sample(3, seed=1))
            assert repr(copy) == repr(each)
            assert np.array_equal(copy.condition([0.2], [0.3]).mean, each.condition([0.2], [0.3]).mean)


@pytest.mark.filterwarnings("ignore:There are more data", "ignore:The data use up")
class TestConditioning:
    mesh = jittered((9, 9), True)
    cells = np.arange(5, 162, 14)
    values = np.sin(cells)

    def conditioned(self, terms, noise=0.0):
        prior = sf.KarhunenLoeve(self.mesh, SEPARABLE, terms=terms, mean=0.5)
        return prior, prior.condition(self.mesh.centroids[self.cells], self.values, noise=noise)

    def test_fewer_terms_than_data_honour_them(self):
        _, field = self.conditioned(3)
        assert field.dimension == 3
        assert field.sample(5, seed=0)[:, self.cells] == pytest.approx(
            np.tile(self.values, (5, 1)), abs=1e-12
        )

    @pytest.mark.parametrize("noise", [0.0, 0.1])
    def test_against_dense_kriging(self, noise):
        prior, field = self.conditioned(20, noise)
        full, every, count = separable(self.mesh.centroids, self.mesh.centroids), range(162), len(self.cells)
        weights = np.linalg.solve(full[self.cells][:, self.cells] + noise * np.eye(count), full[self.cells]).T
        left = np.eye(162) - weights @ np.eye(162)[self.cells]
        covariance = left @ prior.covariance(every) @ left.T + noise * weights @ weights.T
        assert field.mean == pytest.approx(0.5 + weights @ (self.values - 0.5))
        assert field.covariance(every) == pytest.approx(covariance, abs=1e-12)
        roots = np.sqrt(self.mesh.volumes)
        expected = np.linalg.eigvalsh(covariance * np.outer(roots, roots))[::-1][: field.dimension]
        assert field.eigenvalues == pytest.approx(expected)
        assert field.energy == pytest.approx(expected.sum() / ((left @ full).diagonal() @ self.mesh.volumes))
        functions = field.eigenfunctions(self.mesh.centroids) * roots
        assert functions @ functions.T == pytest.approx(np.eye(field.dimension), abs=1e-10)

    def test_many_data_are_kriged_in_blocks_to_the_same_field(self, monkeypatch):
        _, whole = self.conditioned(6, 0.1)
        monkeypatch.setattr("stochfem.fields.gaussian.kriging._NUMBERS_KEPT", 0)
        monkeypatch.setattr("stochfem.fields.gaussian.factor._NUMBERS_AT_ONCE", 500)
        _, field = self.conditioned(6, 0.1)
        assert field.sample(2, seed=3) == pytest.approx(whole.sample(2, seed=3))
        assert field.energy == pytest.approx(whole.energy)

    def test_in_two_steps_as_in_one(self):
        prior, field = self.conditioned(10)
        points = self.mesh.centroids[self.cells]
        stepwise = prior.condition(points[:4], self.values[:4]).condition(points[4:], self.values[4:])
        assert stepwise.sample(2, seed=3) == pytest.approx(field.sample(2, seed=3))

    def test_the_two_sides_of_a_datum_are_independent(self):
        field = analytic(sf.box_mesh(1, 21), SEPARABLE, 400).condition([0.5], [1.0])
        tail = 4 / (np.pi**2 * 400)  # The variance that the truncation drops.
        assert np.abs(field.covariance(range(10))[:, 11:]).max() < 1.1 * tail

    def test_with_collocation(self):
        _, field = self.conditioned(4)
        result = sf.collocation(lambda values: values, field, degree=1)["value"]
        assert result.mean == pytest.approx(field.mean)
        assert result.variance == pytest.approx(field.variance)


LINE, SQUARE = sf.box_mesh(1, 10), sf.box_mesh((1, 1), (3, 3))


@pytest.mark.parametrize(
    ("mesh", "kernel", "options", "message"),
    [
        (LINE, SEPARABLE, {}, "either terms"),
        (LINE, SEPARABLE, {"terms": 2, "energy": 0.5}, "either terms"),
        (LINE, SEPARABLE, {"terms": 0}, "at least 1"),
        (LINE, SEPARABLE, {"terms": 2.5}, "integer"),
        (LINE, SEPARABLE, {"terms": 12}, "11 points has at most 11"),
        (LINE, SEPARABLE, {"energy": 95}, r"\(0, 1\], got 95"),
        (LINE, SEPARABLE, {"energy": 0.999}, "all 11 leave out 0.04"),
        (sf.box_mesh(1, 5000), SEPARABLE, {"energy": 0.999999}, "at the rate they decay"),
        (LINE, SEPARABLE, {"energy": 1, "method": "analytic"}, "more terms than"),
        (LINE, SEPARABLE, {"terms": 10**13, "method": "analytic"}, "GB of memory"),
        (LINE, SEPARABLE, {"terms": 2, "method": "analytical"}, "Did you mean 'analytic'"),
        (LINE, SEPARABLE + sf.Nugget(), {"energy": 0.9}, "nugget holds 50.0%"),
        (LINE, sf.Nugget(), {"terms": 2}, "white noise"),
        (LINE, sf.Exponential(length=(1, 2)), {"terms": 2}, "for 2D"),
        (LINE, lambda x, y: abs(x - y.T), {"terms": 2}, "not a valid covariance"),
        (SQUARE, sf.Exponential(), {"terms": 2, "method": "analytic"}, "needs a SeparableExponential"),
        (SQUARE, sf.SeparableExponential(angles=1), {"terms": 2, "method": "analytic"}, "no angles"),
        (sf.Mesh(np.eye(3, 2), [[0, 1, 2]]), SEPARABLE, {"terms": 2, "method": "analytic"}, "fills 50%"),
        ("mesh.msh", SEPARABLE, {"terms": 2}, "mesh must be"),
    ],
)
def test_bad_input(mesh, kernel, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.KarhunenLoeve(mesh, kernel, **options)
