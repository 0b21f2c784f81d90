import io
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

import convexnet as cn
from convexnet.figures.viewer import write_viewer
from convexnet.problems.picture import plain

BOX = np.indices((2, 2, 2)).reshape(3, -1).T * [3.0, 2, 1]


def pixels(element):
    return np.array(Image.open(io.BytesIO(element.screenshot_as_png)).convert("RGB"), int)


@pytest.mark.ci
def test_the_page_shows_a_coloured_body_that_turns(browser, tmp_path):
    body, title = cn.hull_of(BOX + [1e9, 0, 0]), "</script><img src=x> & more"
    heights = body.mesh().vertices[:, 2]
    write_viewer(tmp_path / "shape.html", title, [plain(body, title, colours=heights, label=title)])
    browser.get((tmp_path / "shape.html").as_uri())
    view = browser.find_element("css selector", ".view")

    def yellow(picture):
        """The top of the colour scale, left of the bar."""
        red, green, blue = picture[:, :480].T
        return (red > 150) & (green > 140) & (blue < 70)

    WebDriverWait(browser, 60).until(lambda _: yellow(pixels(view)).sum() > 2000)
    before = yellow(pixels(view))
    drag = ActionChains(browser).click_and_hold(view)
    drag.move_by_offset(20, -40).move_by_offset(20, -40).move_by_offset(20, -40).release().perform()
    WebDriverWait(browser, 60).until(lambda _: (yellow(pixels(view)) != before).sum() > 2000)
    edges = browser.execute_script("return arguments[0].data[1].x", view)
    assert edges.count(None) == 12 and np.ptp([x for x in edges if x is not None]) > 2.99
    texts = [e.text for e in browser.find_elements("css selector", "h1, h2, .cbtitle text")]
    assert texts == [title] * 3 and not browser.find_elements("css selector", "img")
    assert not browser.execute_script("return performance.getEntriesByType('resource').length")


@pytest.mark.ci
def test_only_a_body_in_space_gets_a_page(command):
    short = ("problem=isoperimetric", "optimizer.steps=1", "restarts=1")
    assert (command(*short, "problem.dim=3", folder="space").folder / "shape.html").exists()
    assert not (command(*short, folder="plane").folder / "shape.html").exists()


def test_a_body_is_drawn_into_the_axes_with_a_true_scale():
    axes = Figure().add_subplot()
    assert cn.plot(cn.hull_of(10 * BOX), axes) is axes.figure
    (label,) = (text.get_text() for text in axes.texts if text.get_text().startswith("length"))
    assert np.ptp(axes.lines[-1].get_xdata()) == pytest.approx(float(label.split()[1]))
    with pytest.raises(cn.InputError, match="a body or a solution"):
        cn.plot("shape.npz")


@pytest.mark.ci
def test_a_solution_prints_and_draws_as_the_command_does(command, capsys):
    run = command("problem=saint_venant", "optimizer.steps=3", "restarts=1", "figures=false")
    solution = cn.solve(cn.SaintVenant(), optimizer=cn.BFGS(3), restarts=1, progress=True)
    assert "steps" in capsys.readouterr().err
    *lines, status = str(solution).splitlines()
    assert "\n".join(lines) in run.out and status.startswith("  status: budget")
    figure = cn.plot(solution)
    assert pyplot.fignum_exists(figure.number) and len(figure.axes) == 2  # The field's colour bar.
    pyplot.close(figure)
    again = pickle.loads(pickle.dumps(solution))  # noqa: S301
    assert str(again) == str(solution) and len(cn.plot(again, Figure()).axes) == 1
