import numpy as np
import pytest

from convexnet import InputError, symmetry_group


@pytest.mark.parametrize(
    ("symmetry", "dim", "size"),
    [
        ("cyclic7", 2, 7),
        ("dihedral5", 3, 10),
        ("central", 5, 2),
        ("mirrors", 4, 16),
        ("tetrahedral", 3, 12),
        ("octahedral", 3, 24),
        ("icosahedral", 3, 60),
        ("full_icosahedral", 3, 120),
        (["cyclic3", "central"], 3, 6),
        ([[[-0.5, -0.866025], [0.866025, -0.5]]], 2, 3),
    ],
)
def test_groups_have_their_order_and_are_closed(symmetry, dim, size):
    group = symmetry_group(symmetry, dim)
    assert len(group) == size
    gaps = np.abs((group[-1] @ group)[:, None] - group).max((2, 3)).min(1)
    assert gaps.max() < 1e-12


@pytest.mark.parametrize(
    ("symmetry", "cause"),
    [
        ([[[2, 0], [0, 1]]], "not orthogonal"),
        ([[[np.cos(1), -np.sin(1)], [np.sin(1), np.cos(1)]]], "finite group"),
        ("octahedral", "dim=3"),
        ("centrall", "did you mean central"),
        ([[1, 0, 0]], "2×2"),
    ],
)
def test_what_is_no_finite_orthogonal_group_is_refused(symmetry, cause):
    with pytest.raises(InputError, match=cause):
        symmetry_group(symmetry, 2)
