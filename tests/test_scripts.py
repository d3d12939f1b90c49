"""The script that runs the paper's experiments again, and its algorithm on one page."""

import importlib
import re
import runpy

import pytest
from conftest import ROOT

from fipinn_jax.cli import launch


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("reproduce_paper")


@pytest.mark.parametrize("budget", ["quick", "usual", "full"])
def test_every_job_has_valid_settings_and_a_folder_of_its_own(script, budget):
    jobs = list(script.jobs(budget))
    assert len({job.folder for job in jobs}) == len(jobs) >= 11
    for job in jobs:
        words = {word.partition("=")[0]: word for word in job.arguments.split()}
        assert launch._checked(["-m"], list(words.values()), ("samplers", "seeds"))


def test_it_says_how_long_and_goes_on_where_it_was_stopped(script, tmp_path, monkeypatch, capsys):
    codes, asked = [0, 130, 1, 0, 0, 0], []

    def run(job, folder):
        folder.mkdir(parents=True, exist_ok=True)
        asked.append(folder.name)
        return codes.pop(0)

    monkeypatch.setattr(script, "run", run)
    arguments = ["--only", "exterior", "heat", "peak", "--output", str(tmp_path)]
    assert [script.main(arguments) for _ in range(3)] == [130, 1, 0]
    assert asked == ["exterior", "heat", "heat", "peak", "heat"]
    assert "2 of 3 jobs remain: about " in capsys.readouterr().out
    assert (tmp_path / "paper.html").read_text().count("Not run yet") == 9


def test_algorithm_1_on_one_page_adds_points_until_few_fail(capsys):
    path = ROOT / "scripts" / "algorithm_1.py"
    text = path.read_text()
    assert len(text.splitlines()) <= 65
    assert set(re.findall(r"\bfp\.(\w+)", text)) == {"sais", "Prior", "Proposal"}
    runpy.run_path(str(path))["main"](epsilon_p=0.2)
    rounds = re.findall(r"(\d+) points, P_F (.*), error (.*)", capsys.readouterr().out)
    points, probabilities, errors = (
        [float(x) for x in column] for column in zip(*rounds, strict=True)
    )
    assert points == sorted(set(points)) and errors[-1] < min(0.2, errors[0] / 3)
    assert probabilities[-1] < 0.2 <= min(probabilities[:-1])
