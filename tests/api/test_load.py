"""Reading a run from its journal."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.processes import height, lines
from torch_hbq.coordinates.charts import read_distribution
from torch_hbq.evaluation.stored_inputs import restored, stored

RELEASE = Path(__file__).parents[1] / "fixtures" / "releases" / "0.1.0"


def assert_same(result, expected):
    assert torch.equal(result.X, expected.X)
    assert (result.mean, result.std, result.status) == (
        expected.mean,
        expected.std,
        expected.status,
    )


def test_a_run_can_be_loaded_while_it_goes_on(tmp_path):
    path, sizes = tmp_path / "j", []

    def look(result):
        content = path.read_bytes()
        assert_same(hbq.load(path), result)
        assert path.read_bytes() == content
        sizes.append(result.num_evaluations)

    options = {"budget": 24, "seed": 3, "noise": 0.01, "batch_size": 8}
    hbq.integrate(height, [0, 0], [1, 2], checkpoint=path, callback=look, **options)
    assert sizes == [8, 16, 24]
    path.write_bytes(path.read_bytes()[:-9])  # as if the last line were still being written
    assert (hbq.load(path).num_evaluations, hbq.load(path).status) == (23, "running")


def test_the_journal_knows_the_inputs_and_the_question(tmp_path):
    inputs = {"load": stats.gumbel_r(50, 5), "span": 2.5}
    options = {"budget": 14, "checkpoint": tmp_path / "j"}
    result = hbq.probability(lambda x: x["load"] * x["span"], inputs, above=150, **options)
    assert_same(hbq.load(tmp_path / "j"), result)
    with pytest.raises(hbq.JournalError, match="but this run has"):
        hbq.load(tmp_path / "j", inputs | {"span": 3.0})


@pytest.mark.parametrize(
    "distribution",
    [
        [td.Normal(0.1, 2), td.Gamma(torch.tensor([2.0, 3.0]), 1.5), 4],
        {"a": td.Binomial(5, logits=torch.tensor(0.25)), "b": stats.binom(10, 0.3)},
        stats.truncnorm(0, math.inf, scale=2),
    ],
)
def test_a_plain_distribution_is_stored_whole(distribution):
    again = restored(json.loads(json.dumps(stored(distribution))))
    given, read = (read_distribution("d", each) for each in (distribution, again))
    assert (str(read), read.names) == (str(given), given.names)


@pytest.mark.parametrize("data", [{"scipy": "describe"}, {"torch": "kl_divergence"}, {}])
def test_only_distributions_are_restored(data):
    with pytest.raises(ValueError, match="cannot be read"):
        restored(data | {"arguments": [], "keywords": {}})


def test_the_caller_passes_what_the_journal_cannot_hold(tmp_path):
    copula = hbq.GaussianCopula([stats.norm()] * 2, [[1, 0.5], [0.5, 1]])
    method = replace(hbq.Method.default(), max_leaf_size=100)
    hbq.expectation(
        lambda X: X.prod(1), copula, budget=20, method=method, checkpoint=tmp_path / "j"
    )
    with pytest.raises(hbq.JournalError, match=r"load\(path, distribution\)"):
        hbq.load(tmp_path / "j")
    assert float(hbq.load(tmp_path / "j", copula).mean) == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("name", ["integrate", "ask_tell"])
def test_a_journal_of_the_first_release_is_loaded_whole(name):
    records = [r for r in map(json.loads, lines(RELEASE / f"{name}.journal")) if "y" in r]
    result = hbq.load(RELEASE / f"{name}.journal")
    assert result.X.tolist() == [record["x"] for record in records]
    assert result.Y.tolist() == [record["y"][0] for record in records]
    assert result.mean.isfinite()


def test_a_journal_of_the_first_release_takes_failures(tmp_path):
    path = Path(shutil.copy(RELEASE / "integrate.journal", tmp_path))
    content, header = path.read_bytes(), json.loads(lines(path)[0])
    limits = header["lower"], header["upper"]
    result = hbq.integrate(
        lambda X: 1 / 0, *limits, budget=44, on_failure="missing", checkpoint=path
    )
    assert (result.num_evaluations, len(result.failed)) == (40, 4)
    assert path.read_bytes().startswith(content)
    assert torch.equal(hbq.load(path).failed, result.failed)


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "cannot be opened"), ("", "still empty"), ("x,y\n", "other kind")],
)
def test_what_is_no_journal_is_refused_and_nothing_is_created(tmp_path, content, message):
    if content is not None:
        (tmp_path / "j").write_text(content)
    with pytest.raises(hbq.JournalError, match=message):
        hbq.load(tmp_path / "j")
    assert len(list(tmp_path.iterdir())) == (content is not None)
