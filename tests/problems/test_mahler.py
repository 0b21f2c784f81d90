import numpy as np
import pytest
from scipy.spatial import ConvexHull

from convexnet import InputError, Mahler, solve
from convexnet.search.setup import Parametrization
from tests.oracles import Saved


def true_product(body, tmp_path):
    body.save(tmp_path / "shape.npz")
    saved = Saved(tmp_path / "shape.npz")
    hull = ConvexHull(saved.beta * saved.weight, qhull_options="QJ")
    poles = hull.equations[:, :-1] / hull.equations[:, -1:]
    assert saved.beta < 1e-10
    return hull.volume * ConvexHull(poles, qhull_options="QJ").volume


@pytest.mark.parametrize(
    "folds", [3, *(pytest.param(n, marks=pytest.mark.ci) for n in range(4, 10))]
)
def test_the_regular_polygon_is_found_and_never_undercut(folds, tmp_path):
    solution = solve(
        Mahler(folds=folds), seed=folds, parametrization=("gauge", "support")[folds % 2]
    )
    least = (folds * np.sin(np.pi / folds)) ** 2
    assert least <= solution.value < least + 1e-6 and solution.reference.value == pytest.approx(
        least
    )
    assert true_product(solution.body, tmp_path) == pytest.approx(solution.value, abs=1e-6)
    assert solution.body.volume().item() == pytest.approx(1)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("dim", "symmetry", "least"),
    [(2, "central", 8), (2, "none", 27 / 4), (3, "central", 32 / 3), (3, "octahedral", 32 / 3)],
)
def test_known_minima(dim, symmetry, least, tmp_path):
    solution = solve(Mahler(dim), symmetry=symmetry, restarts=3)
    assert solution.status.ok and least <= solution.value < least * 1.001
    assert true_product(solution.body, tmp_path) == pytest.approx(solution.value, rel=1e-6)


def test_the_mean_over_the_group_stays_above_the_minimum():
    choice = Parametrization(symmetrize="average")
    solution = solve(Mahler(folds=4), parametrization=choice, restarts=1)
    assert solution.status.ok and 8 <= solution.value < 8.01


def test_contradictions_are_refused():
    with pytest.raises(InputError, match="in 3D set symmetry"):
        Mahler(3, folds=3)
    with pytest.raises(InputError, match="contradict"):
        solve(Mahler(folds=3), symmetry="cyclic4")
