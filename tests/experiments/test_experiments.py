import csv
import math
import os
from dataclasses import replace
from itertools import pairwise
from unittest import mock

import pytest
import torch

import torch_hbq as hbq
from torch_hbq import problems
from torch_hbq.experiments import Estimate, Experiment, Record, run, summarise, write_report
from torch_hbq.experiments.fingerprint import _source_digest, fingerprint
from torch_hbq.experiments.report import markdown_table
from torch_hbq.experiments.summary import cells
from torch_hbq.experiments.trial import Trial
from torch_hbq.kernels import Matern
from torch_hbq.strategies import BIC, SobolDesign

PAPER = hbq.Method.paper()


def line(slope=1.0):
    """``slope * x`` on [0, 2]."""
    limits = torch.tensor([[0.0], [2.0]], dtype=torch.float64)
    return problems.Problem("line", lambda x: slope * x[:, 0], *limits, 2 * slope)


def midpoint(problem, budget, seed):
    centre = (problem.lower + problem.upper) / 2
    return problem.f(centre[None]) * (problem.upper - problem.lower).prod()


def experiment(**changes):
    settings = {"problems": {"line": line()}, "methods": ["mc"], "budgets": [8], "seeds": [0, 1]}
    return Experiment(**{**settings, **changes})


@pytest.fixture
def executed(monkeypatch):
    """The trials that really ran."""
    trials, original = [], Trial.run
    monkeypatch.setattr(Trial, "run", lambda self: trials.append(self) or original(self))
    return trials


def test_a_trial_records_what_integrate_returns():
    problem = problems.make("cusp_1d", 3)
    result = hbq.integrate(problem.f, 0, 1, budget=16, seed=3, method="bq")
    (record,) = run(Experiment(problems=["cusp_1d"], methods=["bq"], budgets=[16], seeds=[3]))
    assert (record.estimate, record.std) == (float(result.mean), float(result.std))
    assert record.half_width == pytest.approx(1.959964 * record.std)
    assert (record.reference, record.evaluations, record.leaves) == (problem.integral, 16, 1)


def test_the_sampling_rules_scale_with_the_box_and_converge():
    mc, qmc = run(experiment(methods=["mc", "qmc"], budgets=[4096], seeds=[0]))
    assert mc.std == pytest.approx(4 / math.sqrt(12 * 4096), rel=0.05)
    assert mc.error < 4 * mc.std
    assert qmc.error < 1e-3


def test_a_rerun_repeats_only_what_is_new(tmp_path, executed):
    first = run(experiment(methods={"a": "paper"}), tmp_path)
    second = run(experiment(methods={"b": hbq.Method.paper()}, seeds=[0, 1, 2]), tmp_path)
    assert [trial.seed for trial in executed] == [0, 1, 2]
    assert [(r.method, r.estimate) for r in second[:2]] == [("b", r.estimate) for r in first]


@pytest.mark.parametrize(
    "change",
    [
        {"methods": {"mc": "qmc"}},
        {"problems": {"line": line(3.0)}},
        {"budgets": [9]},
        {"rtol": 0.1},
        {"atol": 0.1},
        {"delay": 1e-9},
    ],
)
def test_a_change_under_the_same_label_is_run_again(tmp_path, executed, change):
    run(experiment(), tmp_path)
    run(experiment(**change), tmp_path)
    assert len(executed) == 4


def test_a_line_cut_short_costs_only_its_own_trial(tmp_path, executed):
    run(experiment(), tmp_path)
    store = tmp_path / "finished.jsonl"
    store.write_bytes(store.read_bytes()[:-30])
    run(experiment(), tmp_path)
    run(experiment(), tmp_path)
    assert [trial.seed for trial in executed] == [0, 1, 1]


def test_a_failure_is_recorded_and_tried_again(tmp_path, executed):
    methods = {"broken": lambda problem, budget, seed: 1 / seed}
    for _ in range(2):
        failed, fine = run(experiment(methods=methods), tmp_path)
    assert (failed.failed, failed.error, fine.failed) == (True, math.inf, False)
    assert "ZeroDivisionError" in failed.message
    assert [trial.seed for trial in executed] == [0, 1, 0]


def test_a_rule_cannot_overspend():
    def greedy(problem, budget, seed):
        return problem.f(torch.ones(budget + 1, 1)).mean()

    record, _ = run(experiment(methods={"greedy": greedy}))
    assert "9 evaluations on a budget of 8" in record.message


def test_the_delay_is_paid_for_each_evaluation(monkeypatch):
    naps = []
    monkeypatch.setattr("time.sleep", naps.append)
    run(experiment(delay=0.25))
    assert naps == [2.0, 2.0]


def test_workers_take_closures_use_one_thread_and_agree_with_this_process():
    def where(problem, budget, seed):
        return Estimate(os.getpid(), torch.get_num_threads())

    methods = {"mc": "mc", "where": where}
    here, there = (run(experiment(methods=methods), workers=count) for count in (1, 2))
    assert [r.estimate for r in there[:2]] == [r.estimate for r in here[:2]]
    assert all(r.estimate != os.getpid() and r.std == 1 for r in there[2:])


def defined(source):
    namespace = {"__name__": "users_file", "BIC": BIC}
    exec(source, namespace)
    return namespace["it"]


@pytest.mark.parametrize(
    "source",
    [
        "def it(x): return x * {}",
        "def it(x, scale={}): return x * scale",
        "SCALE = {}\ndef it(x): return [SCALE * v for v in x]",
        "def helper(): return {}\ndef it(x): return helper()",
        "import numpy\nDATA = numpy.zeros(5000)\nDATA[2500] = {}\ndef it(): return DATA",
        "import functools\n@functools.cache\ndef it(): return {}",
        "class T(BIC):\n def margin(self, split): return super().margin(split) - {}\nit = T()",
        "class Rule:\n @property\n def size(self): return {}\nit = Rule()",
        "class Rule:\n __slots__ = ('size',)\nit = Rule()\nit.size = {}",
    ],
)
def test_a_fingerprint_follows_the_users_code_and_data(source):
    first, again, other = (fingerprint(defined(source.format(n))) for n in (1, 1, 2))
    assert first == again != other


def test_methods_that_differ_in_any_setting_have_different_fingerprints():
    variants = [
        PAPER,
        replace(PAPER, split_test=BIC(penalty=2.0)),
        replace(PAPER, split_test=None),
        replace(PAPER, kernels=[Matern(0.5)]),
        replace(PAPER, kernels=[Matern(1.5)]),
        replace(PAPER, recombination=hbq.recombination.IndependentSum()),
    ]
    assert len(set(map(fingerprint, variants))) == len(variants)


def test_a_fingerprint_is_the_same_in_another_process():
    def digest(*_):
        with mock.patch("torch_hbq.experiments.fingerprint._source_digest", str):
            return int(fingerprint(hbq.Method.default())[:12], 16)

    records = run(experiment(methods={"digest": digest}), workers=2)
    assert [record.estimate for record in records] == [digest(), digest()]


def test_editing_the_package_changes_only_the_fingerprints_that_it_can_affect(tmp_path):
    package = tmp_path / "torch_hbq"
    (package / "problems").mkdir(parents=True)
    digests = []
    for file in ("plots.py", "cli.py", "growth.py", "problems/pde.py"):
        (package / file).write_text("edited")
        with mock.patch.multiple(
            "torch_hbq.experiments.fingerprint",
            PACKAGE=package,
            _source_digest=_source_digest.__wrapped__,
        ):
            digests.append((fingerprint(BIC()), fingerprint(problems.make)))
    changes = [(a != c, b != d) for (a, b), (c, d) in pairwise(digests)]
    assert changes == [(False, False), (True, False), (False, True)]


def test_structure_is_judged_against_the_true_segments():
    def method(orders, max_splits):
        kernels, test = [Matern(nu) for nu in orders], BIC(max_splits=max_splits)
        return replace(PAPER, kernels=kernels, split_test=test, initial_design=SobolDesign(80))

    methods = {"right": method([0.5, 2.5], 2), "rough": method([0.5], 2), "few": method([0.5], 0)}
    records = run(
        experiment(problems=["piecewise_gp_1d"], methods=methods, budgets=[100], seeds=[1])
    )
    found = [(cell["segments"], cell["under_split"], cell["orders"]) for cell in cells(records)]
    assert found == [(1, 0, 1), (1, 0, 0), (0, 1, 0)]


def records_of(method, estimates, std):
    common = {"reference": math.e**2, "std": std, "half_width": 2 * std, "true_leaves": 3}
    return [
        Record("p", method, 8, seed, estimate=math.e**2 + offset, leaves=2 + seed, **common)
        for seed, offset in enumerate(estimates)
    ]


def test_the_statistics_match_a_calculation_by_hand():
    records = records_of("new", [-1, 0.5, 3], 1.0) + records_of("old", [4, -4, 4], 5.0)
    expected = {
        "error": 1,
        "relative_error": math.e**-2,
        "log_error": 1 - math.log(math.e**2 - 1) / 2,
        "coverage": 2 / 3,
        "over_split": 1 / 3,
        "z_spread": math.sqrt(49 / 12),
        "gain": 4,
        "tightness": 5,
    }
    row, _ = summarise(records, list(expected), baseline="old")
    assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_a_failed_trial_counts_as_a_miss():
    (cell,) = cells([*records_of("m", [0.1], 1.0), Record("p", "m", 8, 1, status="failed")])
    assert (cell["coverage"], cell["error"]) == (0.5, math.inf)


def test_a_table_leaves_unknown_values_blank():
    table = markdown_table([{"a": "x|y", "b": 0.5}, {"a": "z", "b": math.nan}], {"b": ".0%"})
    assert table == "| a    | b   |\n| ---- | --- |\n| x\\|y | 50% |\n| z    |     |"


@pytest.mark.parametrize("y", ["error", "qq"])
def test_a_report_has_every_trial_and_leaves_out_rules_that_decline(tmp_path, y):
    methods = {"mc": "mc", "exact": midpoint, "declines": lambda *_: None}
    write_report(run(experiment(methods=methods)), tmp_path, y=y)
    trials, summary = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("trials.csv", "summary.csv")
    )
    assert len(trials) == 6
    assert [(r["method"], r["error"] == "0.0") for r in summary] == [("mc", False), ("exact", True)]
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problems": ["cusp1d"]}, "did you mean 'cusp_1d'"),
        ({"problems": "cusp_1d"}, "list of names or a dict"),
        ({"methods": [PAPER]}, "needs a name"),
        ({"methods": ["hbq"]}, "choose from mc, qmc, default"),
        ({"methods": {"m": 3}}, "method 'm' must be"),
        ({"budgets": [8, 8]}, "each once"),
        ({"seeds": 10}, "list of integers"),
        ({"delay": -1}, "delay must be at least 0"),
    ],
)
def test_a_bad_experiment_is_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        experiment(**change)
