"""Fits to the user's own forward model."""

import numpy as np
import pytest
import torch

import convexnet as cn
from tests.oracles import circle

U = circle(80)
AXES = np.array([3000.0, 1500.0])
WIDTHS = 2 * np.linalg.norm(U * AXES, axis=1)
NOISE = 10 * np.random.default_rng(0).standard_normal(len(U))


def shadows(shape, drift=0.0):
    normals, areas = shape.elements
    u = torch.tensor(U)
    return (u @ normals.T).abs() @ areas / 2 + drift * u[:, 0]


def solved(values, symmetry="central", model=shadows, **keys):
    problem = cn.Indirect(model=model, values=values, dim=2, **keys)
    return cn.solve(problem, symmetry=symmetry, restarts=1 if not keys.get("parameters") else None)


def test_a_body_and_a_parameter_come_with_errors_that_hold():
    solution = solved(WIDTHS + 70 * U[:, 0] + NOISE, deviations=10, parameters={"drift": 0})
    metrics = solution.metrics
    assert solution.status.ok and 0.6 < metrics["reduced_chi_square"] < 1.5
    assert abs(metrics["volume"] - np.pi * AXES.prod()) < 3 * metrics["volume_uncertainty"]
    assert metrics["volume_uncertainty"] < 5e-3 * metrics["volume"]
    error = metrics["parameters_uncertainty"]["drift"]
    assert abs(metrics["parameters"]["drift"] - 70) < 3 * error
    assert error == pytest.approx(10 / 40**0.5, rel=0.5)
    # The value is true of the saved shape, here by its support function.
    across = U[:, ::-1] * [1, -1]
    widths = (solution.body.support(across) + solution.body.support(-across)).numpy()
    misfits = widths + (metrics["parameters"]["drift"] - 70) * U[:, 0] - WIDTHS - NOISE
    assert abs(np.mean(misfits**2) ** 0.5 - solution.value) <= solution.error
    assert "drift = " in str(solution) and not solution.notes


@pytest.mark.ci
def test_an_outlier_is_given_no_weight_and_what_is_left_open_is_said():
    solution = solved(WIDTHS + NOISE + 3000 * (np.arange(80) == 7), symmetry="auto")
    assert solution.metrics["loss"] == "robust"
    assert solution.metrics["perimeter"] == pytest.approx(np.pi * WIDTHS.mean(), rel=2e-3)
    assert {"position", "reflection"} == set(solution.metrics["ignores"])
    assert "reflection in a point" in str(solution) and "1 value(s)" in str(solution)


def test_directions_that_no_value_sees_are_open():
    def heights(shape):
        return shape.body.support(torch.tensor(U[:12]).repeat(4, 1))

    values = np.tile(WIDTHS[:12] / 2, 4) + NOISE[:48]
    solution = solved(values, "auto", heights)
    assert solution.metrics["open_share"] > 0.3 and "leaves about" in str(solution)


@pytest.mark.ci
def test_a_gain_that_trades_against_the_size_is_open_unless_it_is_measured():
    def model(shape, gain):
        return gain * shadows(shape)

    free, measured = (
        solved(WIDTHS + NOISE, model=model, parameters={"gain": cn.Parameter(1, 0, deviation)})
        for deviation in (None, 0.1)
    )
    assert free.metrics["parameters_uncertainty"]["gain"] == np.inf
    assert free.metrics["volume_uncertainty"] == np.inf and "not determine gain" in str(free)
    assert max(free.metrics["axis_ratios_uncertainty"]) < 0.01
    assert measured.metrics["parameters_uncertainty"]["gain"] == pytest.approx(0.1, rel=0.1)
    assert "rival" not in str(free) + str(measured)


@pytest.mark.ci
def test_errors_that_a_group_has_in_common_widen_the_standard_errors():
    groups = np.arange(80) % 10
    values = WIDTHS + NOISE / 10 + 3 * NOISE[groups]
    alone, together = (
        solved(values, groups=g).metrics["perimeter_uncertainty"] for g in (None, groups)
    )
    assert together > 2 * alone


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"values": [1, 2, float("nan"), 4]}, "finite numbers"),
        ({"values": "many"}, "must be numbers"),
        ({"deviations": [1, 2]}, "one for each of 80"),
        ({"groups": [1, 2]}, "a group for each"),
        ({"parameters": {"drift": "small"}}, "finite number to start from"),
        ({"model": lambda shape: shape.volume}, "tensor of 80 numbers"),
        ({"model": lambda shape: shadows(shape) * float("nan")}, "not finite for any start"),
        ({"model": lambda shape: shadows(shape).float()}, "returns torch.float32"),
        ({"parameters": {"draft": 0}}, "parameters by their names"),
        ({"model": None}, "needs a model"),
    ],
)
def test_a_mistake_is_named(keys, words):
    with pytest.raises(cn.InputError, match=words):
        cn.solve(cn.Indirect(**{"model": shadows, "values": WIDTHS, "dim": 2} | keys))
