import csv
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from torch_hbq.cli import app
from torch_hbq.cli.bench_experiment import build_experiment
from torch_hbq.cli.bench_schema import BenchConfig
from torch_hbq.cli.config import load_config

CONFIGS = Path(__file__).parents[2] / "configs"
EXPERIMENTS = [path for path in CONFIGS.glob("*.toml") if "\nbudgets = " in path.read_text()]
SMALL = 'problems = ["cusp_1d"]\nbudgets = [8, 16]\ntrials = 3\n'
OWN = """
import torch
from torch_hbq import Method
from torch_hbq.problems import Problem

METHOD = Method.bq()

def draw(seed):
    return Problem("line", lambda x: x[:, 0] + seed, torch.zeros(1), torch.ones(1), 0.5 + seed)

def rule(problem, budget, seed):
    return problem.integral + {error}
"""


@pytest.fixture(autouse=True)
def _work_in_a_fresh_folder(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)


def bench(text, *options, workers=1):
    Path("job.toml").write_text(text)
    arguments = ["bench", "job.toml", "--workers", str(workers), *options]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_every_shipped_experiment_is_valid():
    assert EXPERIMENTS
    for path in EXPERIMENTS:
        config = load_config(path, BenchConfig)
        trials = build_experiment(config, CONFIGS, []).trials()
        assert {trial.method_label for trial in trials} == set(config.methods)


def test_quick_and_method_narrow_the_run_which_gets_its_own_folder():
    config = SMALL + 'methods = ["mc", "qmc"]\nquick = { trials = 2, max_budget = 10 }'
    outcome = bench(config, "--quick", "--method", "qmc")
    trials = rows("results/job-quick/trials.csv")
    assert [(t["method"], t["budget"], t["seed"]) for t in trials] == [
        ("qmc", "8", "0"),
        ("qmc", "8", "1"),
    ]
    assert outcome.stdout == Path("results/job-quick/summary.md").read_text()


def test_own_objects_reach_the_workers_and_an_edit_repeats_only_their_trials():
    config = (
        'problems = ["own.py:draw"]\nbudgets = [6]\ntrials = 2\n[methods]\n'
        'rule = "own.py:rule"\nobject = "own.py:METHOD"\ntable = { preset = "bq" }'
    )
    runs = []
    for error in (0.25, 0.125):
        Path("own.py").write_text(OWN.format(error=error))
        assert bench(config, "--output", "out", workers=2).exit_code == 0
        runs.append(rows("out/trials.csv"))
        assert [float(trial["error"]) for trial in runs[-1][:2]] == [error, error]
    assert runs[0][2:] == runs[1][2:]  # down to their times
    assert runs[0][2]["estimate"] == runs[0][4]["estimate"]


def test_a_failed_trial_is_named_and_sets_the_exit_code():
    Path("own.py").write_text(OWN.format(error="1 / seed"))
    outcome = bench(SMALL + 'methods = { mine = "own.py:rule" }')
    assert outcome.exit_code == 1
    assert "mine on cusp_1d, budget 8, seed 0: ZeroDivisionError" in outcome.stderr
    assert len(rows("results/job/trials.csv")) == 6


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('methods = ["papr"]', [], "methods.papr: unknown method 'papr'; did you mean 'paper'?"),
        ("methods = { m = 3 }", [], "methods.m: should be a name"),
        ('methods = { m = "no.py:f" }', [], "methods.m: no file"),
        ("methods = { m = { kernel = [] } }", [], "methods.m: unknown key 'kernel'"),
        ('methods = ["mc"]\nstatistics = ["gain"]', [], "set baseline"),
        ('methods = ["mc"]\nbaseline = "bq"', [], "baseline: unknown method 'bq'"),
        ('methods = ["mc"]\nfigure.y = "eror"', [], "did you mean 'error'?"),
        ('methods = ["mc"]', ["--method", "bq"], "--method: unknown method 'bq'"),
        ('methods = ["mc"]', ["--max-budget", "4"], "below the smallest budget, 8"),
        ('methods = ["mc"]', ["--output", "job.toml"], "cannot write to job.toml"),
    ],
)
def test_a_mistake_is_explained_before_any_trial(text, options, message):
    outcome = bench(SMALL + text, *options)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
    assert not Path("results").exists()
