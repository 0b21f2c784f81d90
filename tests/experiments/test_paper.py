import pytest

from experiments import paper
from experiments.plots import PLOTS


@pytest.mark.ci
@pytest.mark.parametrize("study", PLOTS)
@pytest.mark.usefixtures("no_estimate")
def test_every_study_gives_its_figure_and_table(study, command, tmp_path):
    run = command(*paper.arguments_of(study, "tiny", tmp_path / study), folder=None)
    assert run.code in (0, 1) and paper.publish(study, tmp_path / study), run.out + run.err
    assert (tmp_path / f"{study}.png").stat().st_size > 5000
    assert "published" in (tmp_path / f"{study}.csv").read_text()


@pytest.mark.ci
def test_the_command_goes_on_where_it_was(tmp_path, capfd):
    for _ in range(2):
        paper.main(["mahler", "--size=tiny", "--jobs=1", f"--output={tmp_path}"])
    assert capfd.readouterr().out.count("earlier") == 1 and (tmp_path / "mahler.pdf").exists()
