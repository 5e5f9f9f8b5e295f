"""Configs with a prior, a distribution or infinite limits."""

import json
import math
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from typer.testing import CliRunner

from torch_hbq.cli import app

CONFIGS = Path(__file__).parents[2] / "configs"
NORMAL = '{ type = "Normal", loc = 1, scale = 2 }'


@pytest.fixture(autouse=True)
def _restore_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def config(folder, keys):
    (folder / "model.py").write_text("def f(x):\n    return (-x.sum(-1)).exp()")
    path = folder / "config.toml"
    path.write_text(f'budget = 100\n[integrand]\nfunction = "model.py:f"\n{keys}')
    return path


def test_the_decay_config_gives_the_evidence_and_posterior_of_a_dense_grid():
    record = json.loads(invoke("run", CONFIGS / "decay.toml", "--json").stdout)
    axes = np.linspace(10, 100, 301), np.linspace(0.01, 1.2, 301)
    X = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    likelihood = runpy.run_path(CONFIGS / "decay.py")["log_likelihood"](torch.tensor(X)).exp()
    joint = likelihood.numpy() * stats.lognorm(0.5, scale=math.exp(-1)).pdf(X[:, 1]) / 90
    evidence = integrate.simpson(integrate.simpson(joint.reshape(301, 301), axes[1]), axes[0])
    assert record["logarithmic"]
    assert record["estimate"] == pytest.approx(math.log(evidence), abs=1e-2)
    assert record["posterior"]["mean"] == pytest.approx(joint @ X / joint.sum(), rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [(f"distribution = {NORMAL}", math.e), ("lower = 1\nupper = inf", 1 / math.e)],
)
def test_a_config_gives_an_expectation_or_an_improper_integral(tmp_path, keys, expected):
    record = json.loads(invoke("run", config(tmp_path, keys), "--json").stdout)
    assert record["estimate"] == pytest.approx(expected, rel=1e-3)
    assert not record["logarithmic"]
    assert "posterior" not in record


def test_ask_and_tell_take_log_likelihoods(tmp_path):
    path = config(tmp_path, f"prior = [{NORMAL}]")
    header, *rows = invoke("ask", path, "-n", 16).stdout.splitlines()
    filled = [f"{row}{-float(row.split(',')[1])}" for row in rows]
    (tmp_path / "told.csv").write_text("\n".join([header, *filled]))
    lines = invoke("tell", path, tmp_path / "told.csv").stdout.splitlines()
    report = {line[:14].strip(): line[14:].split()[0] for line in lines}
    assert float(report["log evidence"]) == pytest.approx(1, abs=1e-2)
    assert float(report["posterior"]) == pytest.approx(-3, abs=1e-2)


def tell(path, rows):
    table = path.with_name("told.csv")
    table.write_text(f"x1,value\n{rows}")
    return invoke("tell", path, table)


def test_a_likelihood_of_zero_is_recorded_once_and_cannot_be_contradicted(tmp_path):
    path, rows = config(tmp_path, f"prior = {NORMAL}"), "-3,-Inf\n0,-1\n1,-0.5\n2,-1\n"
    assert "4 recorded, 0 known" in tell(path, rows).stderr
    assert "0 recorded, 4 known" in tell(path, rows).stderr
    assert "has the value -inf already" in tell(path, "-3,-7").stderr
    assert "has the value -1.0 already" in tell(path, "0,-inf").stderr


@pytest.mark.parametrize(
    ("key", "row"),
    [("distribution", "0,-inf"), ("prior", "0,inf"), ("prior", "0,nan"), ("prior", "-inf,0")],
)
def test_nothing_else_in_a_table_may_be_infinite(tmp_path, key, row):
    outcome = tell(config(tmp_path, f"{key} = {NORMAL}"), f"1,1\n{row}")
    assert outcome.exit_code == 2
    assert "not a finite number" in outcome.stderr


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "either lower and upper"),
        ("lower = 0", "either lower and upper"),
        (f"lower = 0\nupper = 1\nprior = {NORMAL}", "either lower and upper"),
        ("prior = []", "integrand.prior"),
        ("prior = 'Normal'", "integrand.prior[0]: should be a table"),
        ("prior = { loc = 0 }", "integrand.prior[0].type: this key is required"),
        ("prior = { type = 'normal' }", "did you mean 'Normal'?"),
        ("prior = { type = 'Normal', loc = 0, scal = 1 }", "did you mean 'scale'?"),
        ("prior = { type = 'Normal', loc = 0 }", "'scale'"),
        ("prior = { type = 'Normal', loc = 'a', scale = 1 }", "integrand.prior[0]"),
        (f"prior = [{NORMAL}, {{ type = 'Exponential', rate = -1 }}]", "integrand.prior[1]"),
        ("names = ['a']\nprior = { type = 'Chi2', df = [1, 2] }", "1 names for 2 axes"),
    ],
)
def test_a_mistake_in_a_prior_is_named(tmp_path, keys, message):
    outcome = invoke("run", config(tmp_path, keys))
    assert outcome.exit_code == 2
    assert message in outcome.stderr


def test_only_a_problem_with_a_likelihood_has_an_evidence(tmp_path):
    (tmp_path / "c.toml").write_text('[problem]\nname = "cusp_1d"\nevidence = true')
    assert "only to 'sir'" in invoke("run", tmp_path / "c.toml").stderr


NARROW = """budget = 168
[integrand]
prior = { type = "Normal", loc = [0, 0, 0], scale = 10 }
names = ["a", "b", "c"]
"""


def test_a_campaign_of_separate_calls_climbs_to_a_narrow_posterior(tmp_path):
    path, table, centre = tmp_path / "job.toml", tmp_path / "values.csv", np.array([4, -7, 2])
    path.write_text(NARROW)
    while not (asked := invoke("ask", path, "--count", 8)).exit_code:
        X = np.array([row.split(",")[1:4] for row in asked.stdout.splitlines()[1:]], dtype=float)
        rows = np.c_[X, stats.norm(centre, 0.05).logpdf(X).sum(1)]
        np.savetxt(table, rows, delimiter=",", header="a,b,c,value", comments="")
        told = invoke("tell", path, table, "--json")
    record = json.loads(told.stdout)
    exact = stats.norm(0, math.hypot(10, 0.05)).logpdf(centre).sum()
    assert record["evaluations"] == 168
    assert record["status"] != "unresolved"
    assert record["estimate"] == pytest.approx(exact, abs=0.01)


def test_a_start_is_asked_for_first_and_needs_a_prior(tmp_path):
    path = tmp_path / "job.toml"
    path.write_text(f"{NARROW}start = [[4, -7, 2.5], [1, 1, 1]]")
    first = invoke("ask", path).stdout.splitlines()[1]
    assert list(map(float, first.split(",")[1:4])) == pytest.approx([4, -7, 2.5])
    refused = invoke("run", config(tmp_path, "lower = 0\nupper = 1\nstart = [0.5]"))
    assert refused.exit_code == 2
    assert "start applies only to a prior" in refused.stderr
