import math
from dataclasses import replace

import pytest
import torch

from benchmarks.__main__ import main
from benchmarks.ablations import ABLATIONS
from benchmarks.peers import PEERS
from benchmarks.scores import cell_rows, summary_row, tolerance_row
from benchmarks.suites import SUITES, select
from benchmarks.unseen import DRAWS
from torch_hbq.experiments import Experiment, Record, run
from torch_hbq.problems import Problem


def exponential(dim):
    lower = torch.zeros(dim, dtype=torch.float64)
    return Problem("exp", lambda x: x.sum(-1).exp(), lower, lower + 2, math.expm1(2) ** dim)


def test_each_peer_is_accurate_within_the_budget_or_declines():
    problems = {"1": exponential(1), "2": exponential(2), "6": exponential(6)}
    records = run(Experiment(problems=problems, methods=PEERS, budgets=[128], seeds=[0]))
    assert not any(record.failed for record in records)
    assert {(r.problem, r.method) for r in records if not r.applicable} == {
        ("2", "QUADPACK"),
        ("6", "QUADPACK"),
        ("6", "Genz-Malik"),
        ("6", "Clenshaw-Curtis"),
    }
    for record in records:
        if record.applicable and record.problem != "6":
            assert record.relative_error < (1e-2 if record.method == "Sobol" else 1e-6)


def test_the_peers_spend_as_much_of_the_budget_as_their_steps_allow():
    records = run(Experiment(problems=["cusp_1d"], methods=PEERS, budgets=[128], seeds=[0]))
    assert {record.method: record.evaluations for record in records} == {
        "Sobol": 128,
        "Gauss-Legendre": 128,
        "Genz-Malik": 7 * 15,
        "Clenshaw-Curtis": 2**6 + 1,
        "QUADPACK": 5 * 21,
    }


def test_the_suites_are_disjoint_and_can_be_narrowed():
    assert not SUITES["main"].keys() & SUITES["further"].keys()
    assert select(SUITES["main"], ["corner", "sir"], 128) == {
        "corner_peak_2d": (128,),
        "sir_2d": (100,),
    }


def record(problem, method, error, half_width=math.nan):
    return Record(
        problem, method, 8, 0, reference=-2, estimate=-2 + 2 * error, half_width=2 * half_width
    )


def test_the_scores_match_a_calculation_by_hand():
    records = [
        record("a", "ours", 1e-4, 4e-4),
        record("a", "near", 1e-2),
        record("a", "far", 1e-1),
        record("b", "ours", 1e-6, 1e-7),
        record("b", "near", 1e-3),
        record("b", "far", 1e-12),
        record("c", "ours", 1e-10, 1e-7),
        record("c", "near", 8e-8),
    ]
    peers = ["near", "far"]
    assert [row["best peer"] for row in cell_rows(records, "ours", peers)] == [*peers, "near"]
    assert summary_row(records, "ours", peers) == pytest.approx(
        {
            "method": "ours",
            "cells": 3,
            "gain": (100 * 0.01 * 8) ** (1 / 3),
            "median cell": 8,
            "worst cell": 0.01,
            "coverage": 2 / 3,
            "worst family": 0,
            "gross misses": 1 / 3,
            "width": 4,
        }
    )


def test_only_converged_runs_are_held_to_the_tolerance():
    outcomes = [("converged", 1e-4, 10), ("converged", 1e-2, 30), ("budget", 1.0, 99)]
    records = [replace(record("a", "m", e), status=s, evaluations=n) for s, e, n in outcomes]
    assert tolerance_row(records, 1e-3) == {
        "rtol": 1e-3,
        "runs": 3,
        "converged": 2 / 3,
        "within tolerance": 0.5,
        "evaluations": 20,
    }


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["accuracy", "--max-budget", "128"], "| cusp_1d | 128 "),
        (["ablation", "--max-budget", "128", "--variants", "rough"], "| rough "),
        (["tolerance", "--max-budget", "16"], "| 1e-05 | 1 "),
    ],
)
def test_each_mode_writes_its_table(tmp_path, capsys, monkeypatch, options, expected):
    monkeypatch.setitem(ABLATIONS, "rough", "mc")
    common = ["--families", "cusp", "--seeds", "1", "--method", "bq", "--workers", "1"]
    assert main([*options, *common, "--output", str(tmp_path)]) == 0
    page = (tmp_path / f"{options[0]}.md").read_text()
    assert expected in page
    assert capsys.readouterr().out == page


def test_an_unknown_family_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["--families", "cups"])
    assert "no family's name contains 'cups'" in capsys.readouterr().err


@pytest.mark.parametrize("name", DRAWS)
def test_the_unseen_families_agree_with_sobol_points(name):
    problem = DRAWS[name](0)
    X = torch.quasirandom.SobolEngine(problem.dim, scramble=True, seed=0).draw(2**16).double()
    assert float(problem.f(X).mean()) == pytest.approx(problem.integral, rel=2e-3)
