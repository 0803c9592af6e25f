import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree, Voronoi, distance

import jqmc

pytestmark = pytest.mark.x32  # it runs on the host

KEY = jax.random.key(0)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("dim", "radius"), [(1, 0.01), (2, 0.04), (2, 0.6), (3, 0.2), (5, 0.5)])
def test_points_keep_their_distance_and_leave_no_room(dim, radius, periodic):
    x = jqmc.poisson_disk(KEY, dim, radius, periodic=periodic)
    assert x.dtype == np.float64 and x.shape[1] == dim and x.min() > 0 and x.max() < 1
    gaps = np.abs(x[:, None] - x)[np.triu_indices(len(x), 1)]
    assert (
        np.linalg.norm(np.minimum(gaps, 1 - gaps) if periodic else gaps, axis=1) >= radius
    ).all()
    probes = np.random.default_rng(0).random((20000, dim))
    uncovered = KDTree(x, boxsize=1 if periodic else None).query(probes)[0] > radius
    assert uncovered.mean() <= (0 if dim <= 3 else 2e-3)


@pytest.mark.parametrize(("dim", "radius"), [(2, 0.03), (2, 0.3), (3, 0.15), (3, 0.4)])
def test_the_largest_gap_is_within_the_radius(dim, radius):
    x = jqmc.poisson_disk(KEY, dim, radius)
    # With the mirror images in the faces, the farthest places are all vertices of Voronoi cells.
    faces = itertools.product(np.eye(dim, dtype=bool), (0, 2))
    corners = Voronoi(np.concatenate([x, *(np.where(j, end - x, x) for j, end in faces)])).vertices
    corners = corners[(np.abs(corners - 0.5) < 0.5 + 1e-9).all(axis=1)]
    assert 0.8 * radius < KDTree(x).query(corners)[0].max() <= radius


def test_the_density_on_a_circle_is_renyis_parking_constant():
    count = 10**5
    x = jqmc.poisson_disk(KEY, 1, 1 / count, periodic=True)
    assert abs(len(x) - 0.7475979 * count) < 5 * np.sqrt(0.0382 * count)


def test_the_first_points_are_spread_over_the_cube():
    x = jqmc.poisson_disk(KEY, 3, 1e-9, max_n=500)
    assert x.shape == (500, 3) and stats.kstest(x, "uniform", axis=0).pvalue.min() > 1e-6
    np.testing.assert_array_equal(
        jqmc.poisson_disk(KEY, 2, 0.1, max_n=40), jqmc.poisson_disk(KEY, 2, 0.1)[:40]
    )


def test_the_key_decides():
    x = jqmc.poisson_disk(KEY, 2, 0.2)
    np.testing.assert_array_equal(jqmc.poisson_disk(jax.random.PRNGKey(0), 2, 0.2), x)
    assert distance.cdist(x, jqmc.poisson_disk(jax.random.key(1), 2, 0.2)).min() > 0
    assert jax.eval_shape(lambda: jqmc.poisson_disk(KEY, 2, 0.2)).shape == x.shape


def test_a_radius_beyond_the_cube_gives_one_point():
    assert jqmc.poisson_disk(KEY, 4, 1e300).shape == (1, 4)


@pytest.mark.parametrize(
    ("dim", "radius", "error", "message"),
    [
        (2, 0, ValueError, "positive"),
        (2, np.nan, ValueError, "positive"),
        (2, [0.1], TypeError, "one real number"),
        (2, "0.1", TypeError, "one real number"),
        (33, 1.0, ValueError, "dim"),
        (2, 1e-5, ValueError, "more than 1048576 points"),
        pytest.param(9, 0.33, ValueError, "more than 8192 points", marks=pytest.mark.slow),
    ],
)
def test_bad_input(dim, radius, error, message):
    with pytest.raises(error, match=message):
        jqmc.poisson_disk(KEY, dim, radius)


def test_traced_arguments_are_refused():
    with pytest.raises(TypeError, match="key must be known"):
        jax.jit(lambda key: jqmc.poisson_disk(key, 2, 0.1))(KEY)
    with pytest.raises(TypeError, match="radius must be known"):
        jax.jit(lambda radius: jqmc.poisson_disk(KEY, 2, radius))(0.1)
