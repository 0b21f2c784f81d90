import pytest
import torch

from convexnet import InputError
from convexnet.formulas import spatial


def test_a_formula_is_arithmetic_in_the_coordinates():
    points = torch.tensor([[1.0, 2.0, -3.0]], dtype=torch.float64)
    assert spatial("max(x, y)^2 + abs(z) * cos(pi) - x3", "key", 3)(points).tolist() == [4.0]
    assert spatial(2, "key", 3)(points).tolist() == [2.0]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "x.real",
        "[x]",
        "x if y else 1",
        "2x",
        "z",
        "sinn(x)",
        "",
        "-" * 999 + "x",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="key: cannot read the formula"):
        spatial(text, "key", 2)
