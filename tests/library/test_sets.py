import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nzpc import MatrixZonotope, Zonotope

seeded = settings(derandomize=True, max_examples=25, deadline=None, database=None)
rngs = st.integers(0, 2**32).map(np.random.default_rng)
sizes = st.integers(1, 4)


def zonotope(rng, n):
    return Zonotope(rng.normal(size=n), rng.normal(size=(n, rng.integers(0, 6))))


def member(rng, matrices):
    return matrices.centre + np.tensordot(
        rng.uniform(-1, 1, len(matrices.generators)), matrices.generators, 1
    )


@seeded
@given(rngs, sizes, sizes)
def test_operations_have_the_support_functions_that_define_them(rng, n, m):
    a, b, c = zonotope(rng, n), zonotope(rng, n), zonotope(rng, m)
    linear, d, e = rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=m)
    assert (a + b).support(d) == pytest.approx(a.support(d) + b.support(d))
    assert (a - b).support(d) == pytest.approx(a.support(d) + b.support(-d))
    assert (d - a).support(d) == pytest.approx(d @ d + a.support(-d))
    assert (-2 * a).support(d) == pytest.approx(2 * a.support(-d))
    assert (linear @ a).support(e) == pytest.approx(a.support(linear.T @ e))
    assert a.cartesian(c).support(np.r_[d, e]) == pytest.approx(a.support(d) + c.support(e))


@seeded
@given(rngs, sizes)
def test_the_interval_hull_touches_the_set(rng, n):
    z = zonotope(rng, n)
    lower, upper = z.interval()
    assert upper == pytest.approx([z.support(axis) for axis in np.eye(n)])
    assert lower == pytest.approx([-z.support(-axis) for axis in np.eye(n)])
    assert np.allclose(Zonotope.from_interval(lower, upper).interval(), (lower, upper))


@seeded
@given(rngs, sizes)
def test_membership_is_exact(rng, n):
    z, d = zonotope(rng, n), rng.normal(size=n)
    furthest = z.centre + z.generators @ np.sign(d @ z.generators)
    assert z.contains(z.sample(rng, 1)[0])
    assert z.contains(furthest)
    assert not z.contains(furthest + 1e-3 * d / np.linalg.norm(d))


@seeded
@given(rngs)
def test_vertices_outline_the_set(rng):
    z, d = zonotope(rng, 2), rng.normal(size=2)
    assert (z.vertices() @ d).max() == pytest.approx(z.support(d))


@seeded
@given(rngs, sizes, sizes)
def test_matrix_operations_keep_their_members(rng, n, m):
    a, b = (MatrixZonotope(rng.normal(size=(n, m)), rng.normal(size=(3, n, m))) for _ in range(2))
    x, y, z = member(rng, a), member(rng, b), zonotope(rng, m)
    left, right = rng.normal(size=(2, n)), rng.normal(size=(m, 2))
    assert (a + b).contains(x + y)
    assert (y - a).contains(y - x)
    assert (left @ (a - b) @ right).contains(left @ (x - y) @ right)
    assert a.apply(z).contains(x @ z.sample(rng, 1, extreme=True)[0])
    assert not a.contains(a.interval()[1] + 1e-3)


@seeded
@given(rngs, sizes, sizes)
def test_concatenation_holds_any_sequence_of_noise(rng, n, count):
    noise = zonotope(rng, n)
    assert MatrixZonotope.concatenate(noise, count).contains(noise.sample(rng, count, extreme=True).T)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Zonotope([0, np.nan]), "finite"),
        (lambda: Zonotope([0, 0], [[1, 2]]), "shape 2 × any"),
        (lambda: Zonotope([0]) + Zonotope([0, 0]), "dimension 1 and 2"),
        (lambda: Zonotope.from_interval([1], [0]), "above"),
        (lambda: MatrixZonotope(np.eye(2), np.ones((1, 3, 3))), "generators"),
    ],
)
def test_a_malformed_set_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
