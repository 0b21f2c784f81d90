"""Whole runs with the user's own energies, and with capacity and drag."""

import math

import pytest
import torch
from scipy.special import jn_zeros

import convexnet as cn
from experiments.equations import RESULTS

slow = pytest.mark.slow
G = "integral(ux^2 + uy^2)"


@pytest.mark.ci
def test_a_multiple_eigenvalue_is_reached_on_a_polygon(command):
    """Of all quadrilaterals, the square has the greatest first Neumann eigenvalue, a double one."""
    formula = f"eigenvalue(2, {G}, integral(u^2), u=H1) * area"
    run = command(
        "problem=custom", f"problem.maximize={formula}", "problem.vertices=4", "restarts=1"
    )
    assert run.code == 0, run.out + run.err
    assert run.result["value"] == pytest.approx(math.pi**2, rel=1e-6)
    assert run.result["metrics"]["second_method"] == "fem"


@slow
def test_the_body_whose_solution_is_a_target():
    """The torsion function of the ellipse with the semi-axes 2 and 1, which has the area 2π."""
    misfit = f"at_minimum(integral((u - 0.4 + 0.1*x^2 + 0.4*y^2)^2), {G} / 2 - integral(u), u=H10)"
    problem = cn.Custom(minimize=f"1 + 1000 * {misfit}", subject_to="area == 2*pi")
    solution = cn.solve(problem, restarts=1, parametrization=cn.Parametrization("gauge", 12))
    sizes = [each.value for each in cn.measure(solution.body, "support(1, 0)", "support(0, -1)")]
    assert sizes == pytest.approx([2, 1], abs=2e-3)
    panels = solution.panels()
    assert [panel.title for panel in panels[:2]] == ["Optimal shape", "Solution u"]
    assert panels[1].field_values.max() == pytest.approx(0.4, abs=1e-3)


def test_a_formula_that_gains_from_the_error_of_ritz_is_known():
    def gains(**keys):
        return cn.Custom(**keys).engine.description.gains_from_errors

    formula = f"eigenvalue(2, {G}, integral(u^2), u=H1) * area"
    assert gains(maximize=formula) and not gains(minimize=formula)


def test_an_energy_without_a_minimum_ends_the_run_with_a_message(command):
    run = command("problem=custom", f"problem.minimize=min({G} - integral(u), u=H1) / area^2")
    assert run.code == 1 and "unbounded below" in run.err and "Traceback" not in run.err


@slow
def test_the_ball_has_the_least_first_eigenvalue_of_the_p_laplacian():
    formula = "min(integral((ux^2 + uy^2)^1.5) / integral(abs(u)^3), u=H10) * area^1.5"
    solution = cn.solve(cn.Custom(minimize=formula), restarts=2)
    assert solution.status.ok and solution.metrics["structure"]["symmetry"] == "round"


@slow
@pytest.mark.parametrize("name", RESULTS)
def test_the_published_results(name):
    result = RESULTS[name]
    solution = result.solved()
    assert solution.value + solution.error <= result.bound
    if name != "drag at given area":
        second, error = result.second_value(solution)
        assert abs(second - solution.value) <= 3 * error + solution.error < 3e-3 * solution.value
    assert ("flattens" in solution.message) if result.flattens else solution.status.ok
    if name == "Lamé, ν = 0.45":
        assert solution.value == pytest.approx(math.pi * jn_zeros(1, 1)[0] ** 2, rel=1e-7)


@pytest.mark.ci
def test_a_ball_is_tested_in_single_precision():
    solution = cn.solve(cn.Custom(minimize="capacity^2 / area"), restarts=1, dtype=torch.float32)
    assert solution.status.ok and solution.value == pytest.approx(1 / math.pi, rel=1e-4)
