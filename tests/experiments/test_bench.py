import pytest

from convexnet import GaugeBody, measure
from experiments.bench import baseline
from experiments.bench.meter import table
from experiments.bench.race import race


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("saint_venant", "(volume - 1)**2 - torsion / volume**2"),
        pytest.param("eigenvalue", "dirichlet(2) * volume", marks=pytest.mark.slow),
    ],
)
def test_the_baseline_computes_the_same_quantity(name, formula):
    literal = getattr(baseline, name)()
    (ours,) = measure(GaugeBody(literal.network), formula)
    assert literal.loss().item() == pytest.approx(ours.value, rel=5e-3)


def test_a_race_gives_a_row():
    (row,) = race(1e-3, ["fit"])
    assert (
        row["ours s"] > 0
        and "when it ended" in row["baseline s"]
        and "| fit |" in list(table([row]))[-1]
    )
