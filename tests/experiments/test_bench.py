import itertools

import pytest

from convexnet import GaugeBody, measure
from experiments import records
from experiments.bench import baseline, script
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


@pytest.mark.ci
def test_a_race_gives_a_row():
    (row,) = race(1e-3, ["fit"])
    assert (
        row["ours s"] > 0
        and "when it ended" in row["baseline s"]
        and "| fit |" in list(table([row]))[-1]
    )


def test_the_users_script_finds_the_icosahedron():
    *_, volume = itertools.islice(script.hops(12, 0), 20)
    assert volume == pytest.approx(2.536150710120409, rel=1e-7)


@pytest.mark.ci
def test_a_record_is_proved_and_drawn(tmp_path):
    row = records.record("diameter", 6, tmp_path)
    assert row["difference"] == "the same" and (tmp_path / "diameter-6.json").exists()
    records.picture("diameter", [6], tmp_path)
    assert (tmp_path / "diameter.png").stat().st_size > 1000
