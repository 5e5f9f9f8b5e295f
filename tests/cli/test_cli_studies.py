import json
import sys
from pathlib import Path

import pytest
from scipy import stats
from typer.testing import CliRunner

from torch_hbq.cli import app

SAMPLE = Path(__file__).parents[2] / "configs/beam.toml"
# The sum of a and b is normal, with the mean 10 and the standard deviation 5.
INPUTS = """distribution = [
    { name = "a", type = "Normal", loc = 0, scale = 3 },
    { name = "fixed", type = "Fixed", value = 1 },
    { name = "b", type = "Normal", loc = 10, scale = 4 },
]"""
NORMAL = '[{ type = "Normal", loc = 0, scale = 1 }]'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    points = stats.norm([0, 10], [3, 4]).ppf(stats.qmc.Halton(2, seed=0).random(24))
    lines = [f"{b},{a},{a + b}" for a, b in points.tolist()]
    Path("runs.csv").write_text("\n".join(["b,a,value", *lines]))
    Path("inputs.toml").write_text(f"[integrand]\n{INPUTS}")


def command(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_a_table_of_runs_gives_all_answers():
    options = "--sensitivity --quantile 0.9 --below 2 --json --plot study.png"
    record = json.loads(command(f"estimate runs.csv --inputs inputs.toml {options}").stdout)
    assert record["event"] == {"below": 2}
    assert record["estimate"] == pytest.approx(stats.norm(10, 5).cdf(2), rel=0.03)
    assert record["quantiles"][0]["estimate"] == pytest.approx(stats.norm(10, 5).ppf(0.9), rel=0.01)
    assert record["sensitivity"]["names"] == ["a", "fixed", "b"]
    assert record["sensitivity"]["total"] == pytest.approx([0.36, 0, 0.64], abs=0.01)
    assert Path("study.png").stat().st_size


def test_a_run_prints_a_probability_and_a_quantile():
    Path("sum.py").write_text("def f(x):\n    return x['a'] + x['b']")
    Path("run.toml").write_text(f'budget = 20\n[integrand]\nfunction = "sum.py:f"\n{INPUTS}')
    lines = command("run run.toml --above 15 --quantile 0.5").stdout.splitlines()
    rows = {line[:14].strip(): line[14:] for line in lines}
    assert rows["event"] == "a value above 15"
    assert float(rows["probability"].split()[0]) == pytest.approx(stats.norm.sf(1), rel=0.03)
    assert float(rows["50% quantile"].split()[0]) == pytest.approx(10, abs=0.05)


def test_the_sample_config_runs():
    assert json.loads(command(f"run {SAMPLE} --json").stdout)["estimate"] == pytest.approx(
        6.5, 0.03
    )


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (INPUTS, "--quantile 99", "between 0 and 1"),
        (INPUTS, "--below 0 --above 1", "only one of"),
        (INPUTS, "--below nan", "finite"),
        (
            'distribution = [{ type = "Dirichlet", concentration = [1, 2] }]',
            "--sensitivity",
            "indep",
        ),
        (f"prior = {NORMAL}", "--quantile 0.5", "an evidence"),
        ("lower = 0\nupper = inf", "--sensitivity", "infinite limits"),
        ("lower = 0\nupper = 1", "--above 0", "distribution"),
    ],
)
def test_a_question_without_an_answer_is_refused_before_the_model_is_loaded(
    inputs, options, message
):
    Path("run.toml").write_text(f'[integrand]\nfunction = "absent.py:f"\n{inputs}')
    outcome = command(f"run run.toml {options}")
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr


def test_a_table_must_have_every_uncertain_input():
    Path("runs.csv").write_text("a,value\n1,2")
    outcome = command("estimate runs.csv --inputs inputs.toml")
    assert outcome.exit_code == 2
    assert "no column is named 'b'" in outcome.stderr
