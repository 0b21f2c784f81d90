"""The test behind `converged`: each kind of evidence catches the fault that it is there for."""

import math

import numpy as np
import pytest

import convexnet as cn
from convexnet.networks.groups import symmetry_group
from convexnet.problems.solving import prepare
from convexnet.search.checking.changes import PolytopeChanges
from convexnet.search.checking.evidence import Evidence, Series
from convexnet.search.driver.state import RemainingGain
from convexnet.search.method import Proposal
from convexnet.search.polytopes.coordinates.orbits import orbits
from convexnet.search.stage import Level
from convexnet.status import Status, known_range
from experiments.calibration import measured
from tests.oracles import circle, directions, lumpy

REINHARDT = "area / area(circumscribed(K, 6))"


def series_of(*gains):
    series = Series()
    for gain in gains:
        series = series.after(gain)
    return series


def test_a_regular_series_has_its_geometric_tail():
    series = series_of(1, 1 / 4, 1 / 16)
    assert series.tail == pytest.approx(1 / 48) and series.uncertainty < series.tail / 5


def test_a_level_that_stalls_does_not_pass_for_fast_convergence():
    assert series_of(1, 1 / 4, 1e-4).tail == pytest.approx(1 / 12, rel=1e-2)


def test_a_late_level_that_falls_short_leaves_the_rest_of_its_share():
    assert series_of(1, 1 / 4, 1 / 25).tail == pytest.approx(1 / 12 - 1 / 25)


def test_one_good_ratio_after_a_slow_one_is_not_yet_believed():
    slow = series_of(1, 0.45)
    assert slow.after(0.45 / 4).tail == pytest.approx(slow.tail / 4)


def test_a_partial_level_that_stalls_takes_only_its_gain_from_the_tail():
    before = series_of(1, 1 / 4)
    assert before.after_part(1e-3, fall=2).tail == pytest.approx(before.tail - 1e-3)


def test_the_residual_counts_and_an_unknown_one_leaves_the_gain_unknown():
    done = Series().saturated()
    assert Evidence(done, 2.0, residual=1e-3).remaining().gain == pytest.approx(2e-3)
    assert Evidence(done, residual=math.inf).remaining() is None
    assert Evidence(Series()).remaining() is None


@pytest.mark.parametrize("body", [cn.hull_of(circle(6)), lumpy(cn.GaugeBody, 2)])
@pytest.mark.parametrize(
    ("keys", "culprit"),
    [
        ({"maximize": lambda s: s.area / s.diameter**2}, None),
        ({"maximize": lambda s: s.area / s.diameter.detach() ** 2}, "the objective"),
        ({"minimize": lambda s: s.perimeter + s.area.detach() / 20}, "the objective"),
        ({"minimize": lambda s: s.dirichlet(1).detach() + s.area}, "the objective"),
        ({"minimize": "area", "subject_to": [lambda s: 1 - s.inradius.detach()]}, "the constraint"),
    ],
)
def test_a_wrong_gradient_is_found(body, keys, culprit):
    search = prepare(cn.Custom(**keys))
    fault = search.method.gradient_fault(body, search.setup, 1.0)
    assert fault is None if culprit is None else f"the gradient of {culprit}" in fault


@pytest.mark.ci
def test_a_run_with_a_wrong_gradient_names_it():
    problem = cn.Custom(maximize=lambda s: s.area / s.diameter.detach() ** 2, vertices=6)
    solution = cn.solve(problem, init=cn.hull_of(circle(6) * [1, 0.9]))
    assert solution.status is Status.STALLED and "gradient of the objective" in solution.message
    assert solution.metrics["remaining_gain"] is None


@pytest.mark.parametrize(("dim", "name"), [(2, "cyclic3"), (3, "central")])
def test_the_changes_keep_the_symmetry_and_scale_as_asked(dim, name):
    group, random = symmetry_group(name, dim), np.random.default_rng(0)
    body = cn.hull_of(orbits(directions(dim + 1, dim), group) + 5)
    # A corner that is pulled out of a facet shows only in directions near that facet's normal.
    u = np.vstack([directions(300, dim, 1), body.faces.supports()[0]])
    for change in PolytopeChanges(body, group, False, 60).kinds():
        other = change(0.01, random)
        heights = [
            other.support(u @ g) - other.center @ other.center.new_tensor(u @ g).T for g in group
        ]
        assert all(np.allclose(each, heights[0], atol=1e-9) for each in heights), change
        assert 1e-5 < (other.support(u) - body.support(u)).abs().max() < 0.1, change


def test_finite_changes_find_the_saddle_at_the_octagon():
    search = prepare(cn.Custom(minimize=REINHARDT), symmetry="central")
    probed = search.method.probed(cn.hull_of(circle(8)), search.setup, Level())
    (found,) = cn.measure(probed.body, REINHARDT)
    assert probed.gain > 3e-4 and found.value < 0.906164 - 3e-4


def test_finite_changes_gain_nothing_from_a_violation():
    problem = cn.Custom(minimize="area", subject_to="min_width >= 1.5", feasibility=1e-2)
    search = prepare(problem)
    probed = search.method.probed(cn.hull_of(circle(3)), search.setup, Level())
    assert probed.gain < 1e-12 and probed.feasible > probed.tried / 2


@pytest.mark.parametrize("may_replace", [True, False])
def test_a_descent_that_claims_too_much_is_not_believed(may_replace, monkeypatch):
    """Here every descent stays where it is, and says that nothing is left."""
    search = prepare(cn.Custom(minimize="perimeter^2 / area"))
    claim = Evidence(Series().saturated(), complete=True)
    square = Proposal(cn.hull_of(circle(4)), None, claim)
    monkeypatch.setattr(search.method, "proposals", lambda *given: [square])
    monkeypatch.setattr(search.method, "tested", lambda body, *given: Proposal(body, None, claim))
    monkeypatch.setattr(search.method, "may_replace", lambda *given: may_replace)
    assert square.remaining == RemainingGain(0.0, 0.0, True)
    solution = search.run()
    assert solution.status is Status.STALLED and "a finite change" in solution.message
    assert solution.metrics["remaining_gain"] is None
    assert (solution.value < 15.9) == may_replace


@pytest.mark.parametrize(
    ("value", "error", "bound", "text"),
    [
        (0.4866, 1e-5, 0.4321, "0.432 to 0.4866"),
        (5.23680001, 1e-7, 5.234567, "5.2345 to 5.23680001"),
        (39.47841761, 8e-8, 39.47842025, "39.47841761 to 39.4784203"),
        (-2.5, 1e-3, -2.512, "-2.513 to -2.5"),
    ],
)
def test_the_range_of_the_optimum_never_crosses_the_value(value, error, bound, text):
    assert known_range(value, error, bound) == text


@pytest.mark.ci
@pytest.mark.parametrize("number", [2018, 2038])
def test_the_estimate_counts_what_a_level_is_too_coarse_to_see(number):
    """The integrand vanishes on the optimum's arcs, so few sides leave next to nothing to gain."""
    run = measured(2, number)
    assert run.status == "converged" and run.gap <= 3 * run.estimate


def test_a_symmetry_says_where_its_centre_is_if_the_place_matters():
    problem = cn.Custom(maximize="area", subject_to="inside box(2, 1) at (3, 0)", vertices=4)
    solution = cn.solve(problem, symmetry="mirror_x", restarts=1)
    assert "the symmetry is about the shape's own centre (3, 0)" in str(solution)


@pytest.mark.ci
def test_a_run_that_keeps_to_networks_has_their_tolerance():
    solution = cn.solve(cn.Poisson())
    metrics, size = solution.metrics, abs(solution.value)
    assert solution.status is Status.CONVERGED and solution.body.faces is None
    assert metrics["gain_tolerance"] == pytest.approx(1e-4 * size)
    assert 1e-6 * size < metrics["remaining_gain"] < 1e-4 * size


@pytest.mark.slow
def test_reinhardts_problem_gets_to_the_smoothed_octagon():
    solution = cn.solve(cn.Custom(minimize=REINHARDT), symmetry="central")
    optimum = (8 - 4 * math.sqrt(2) - math.log(2)) / (2 * math.sqrt(2) - 1)
    assert solution.metrics["nearby_optimum_bound"] < optimum < solution.value < optimum + 1e-4


@pytest.mark.slow
def test_the_ball_has_the_least_greatest_shadow():
    problem = cn.Custom(3, minimize="max(area(shadow(K, u)), u=direction) / area")
    solution = cn.solve(problem)
    assert solution.value == pytest.approx(1 / 4, rel=2e-4)


@pytest.mark.slow
def test_the_drum_in_a_half_disc_converges():
    regions = ["inside ball(1)", "inside box(4, 2) at (0, 1)"]
    solution = cn.solve(cn.Custom(minimize="dirichlet(1)", subject_to=regions))
    assert solution.status is Status.CONVERGED
    assert solution.value == pytest.approx(3.831705970207512**2, rel=1.5e-6)


@pytest.mark.slow
def test_the_stiffest_beam_converges_and_is_symmetric():
    limits = ["area <= 2100", "inside box(60, 40)", "integral(y^2) - integral(y)^2/area >= 265000"]
    solution = cn.solve(cn.Custom(maximize="torsion", subject_to=limits))
    assert solution.status is Status.CONVERGED
    assert solution.metrics["structure"]["symmetry"] == "dihedral2"
