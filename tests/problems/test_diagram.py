import csv

import numpy as np
import pytest
from selenium.webdriver import ActionChains

from convexnet import Diagram, InputError, solve
from tests.oracles import Saved


def point_of(file):
    """Return (4πA/P², A²/2πI) of a fine polygon in a saved shape."""
    hull = Saved(file).hull(50_000)
    a = hull.points[hull.vertices]
    b = np.roll(a, -1, 0)
    cones = np.linalg.det(np.stack([a, b], 1)) / 2
    centroid = cones @ (a + b) / 3 / hull.volume
    inertia = cones @ (a * a + a * b + b * b).sum(1) / 6 - hull.volume * centroid @ centroid
    return 4 * np.pi * hull.volume / hull.area**2, hull.volume**2 / (2 * np.pi * inertia)


@pytest.mark.ci
def test_the_table_is_true_of_the_shapes_and_the_page_shows_them(command, browser):
    run = command("problem=diagram", "problem.shapes=12", "optimizer.steps=40")
    with open(run.folder / "diagram.csv") as file:
        rows = list(csv.DictReader(file))
    assert run.code == 0 and len(rows) == 12 and (run.folder / "diagram.png").exists()
    for row in rows:
        listed = float(row["x"]), float(row["y"])
        assert point_of(run.folder / row["shape"]) == pytest.approx(listed, rel=2e-4)

    browser.get((run.folder / "diagram.html").as_uri())
    dot, picture = (
        browser.find_elements("tag name", "circle")[-1],
        browser.find_element("id", "shape"),
    )
    before = picture.get_attribute("src")
    ActionChains(browser).move_to_element(dot).perform()
    assert rows[-1]["shape"] in browser.find_element("id", "caption").text
    assert picture.get_attribute("src") != before and picture.get_property("naturalWidth") > 0


@pytest.mark.slow
def test_the_default_diagram_obeys_the_inequalities_and_reaches_its_corners():
    solution = solve(Diagram(), seed=11)
    points = np.array(solution.metrics["points"])
    x, y = points.T
    assert solution.status.ok and len(points) == 100 and (points <= 1 + 1e-9).all()
    assert (y > 6 / np.pi**2 * x).all()  # Pólya's I < A P²/48
    for corner in ([1, 1], [np.pi / 27**0.5, 27**0.5 / (2 * np.pi)]):
        assert np.linalg.norm(points - corner, axis=1).min() < 5e-3


def test_a_formula_that_depends_on_size_is_refused():
    with pytest.raises(InputError, match="not on its size"):
        Diagram(x="volume")
