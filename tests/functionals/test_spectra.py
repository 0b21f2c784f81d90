"""Steklov's and Robin's eigenvalues, against separation of variables."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import iv, j0, j1

import convexnet as cn
from convexnet.solvers.conditions import Robin
from tests.functionals.test_weighted import assert_within_bars
from tests.oracles import KINDS, box, ellipsoid, lumpy


def interval(length, a):
    """The lowest Robin eigenvalue."""
    if a > 0:
        return (
            brentq(
                lambda k: k * np.tan(k * length / 2) - a, 1e-9, np.pi / length - 1e-9, xtol=1e-15
            )
            ** 2
        )
    return -(brentq(lambda k: k * np.tanh(k * length / 2) + a, 1e-9, 50, xtol=1e-15) ** 2)


def test_the_disc():
    exact = {"steklov(1)": 0.5, "steklov(2)": 0.5, "steklov(5)": 1.5}
    exact["robin(1, 1)"] = brentq(lambda k: k * j1(2 * k) - j0(2 * k), 0.1, 1.2) ** 2
    exact["robin(1, -1)"] = -(brentq(lambda k: k * iv(1, 2 * k) - iv(0, 2 * k), 0.1, 5) ** 2)
    exact["robin(2, -1 / inradius)"] = 0
    assert_within_bars(ellipsoid(cn.GaugeBody, [2.0, 2.0]), exact, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_ball(kind):
    exact = {"steklov(3)": 1, "steklov(4)": 2, "robin(1, 1)": np.pi**2 / 4}
    assert_within_bars(ellipsoid(kind, [1.0] * 3), exact, 1e-7)


@pytest.mark.ci
@pytest.mark.parametrize("kind", KINDS)
def test_rectangles(kind):
    exact = {f"robin(1, {a})": interval(2, a) + interval(0.7, a) for a in (3, -2, 100)}
    assert_within_bars(box(kind, [2.0, 0.7]), exact, 1e-6)
    k = brentq(lambda k: np.tan(k) * np.tanh(k) - 1, 0.5, 1.5, xtol=1e-15)
    assert_within_bars(box(kind, [2.0, 2.0]), {"steklov(1)": k * np.tanh(k), "steklov(3)": 1}, 1e-6)


@pytest.mark.slow
def test_a_box():
    exact = {f"robin(1, {a})": sum(interval(side, a) for side in (1, 2, 1.5)) for a in (2, -1)}
    assert_within_bars(box(cn.GaugeBody, [1.0, 2.0, 1.5]), exact, 1e-5)


@pytest.mark.parametrize("a", [None, 2.0, -1.5])
@pytest.mark.parametrize("dim", [2, 3])
def test_finite_elements_agree(dim, a):
    body = lumpy(cn.GaugeBody, dim).requires_grad_(False)
    boundary = "steklov" if a is None else Robin(body.center.new_tensor(a))
    first, second = (
        s.discretize(body, 3 - dim).spectrum(body, 4, boundary).values
        for s in (cn.Spectral(), cn.FEM())
    )
    assert first.numpy() == pytest.approx(second.numpy(), abs=(2e-3, 0.15)[dim - 2])
