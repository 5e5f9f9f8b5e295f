"""Configs with named, fixed, discrete, truncated, mixed and dependent inputs."""

import json
import math
import sys

import pytest
from scipy import stats

from tests.cli.test_cli_evidence import config, invoke
from tests.surrogate_cases import near, tensor
from torch_hbq.cli.config import load_config
from torch_hbq.cli.schema import RunConfig
from torch_hbq.cli.target import start_run
from torch_hbq.run.method import Method

STANDARD = "type = 'Normal', loc = 0, scale = 1"
COPULA = (
    "type = 'GaussianCopula', correlation = [[1, 0.6], [0.6, 1]], "
    f"marginals = [{{ name = 'wind', {STANDARD} }}, {{ name = 'wave', {STANDARD} }}]"
)


@pytest.fixture(autouse=True)
def _restore_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def run_of(folder, entries):
    settings = load_config(config(folder, f"prior = [{entries}]"), RunConfig)
    return settings.integrand, start_run(
        settings.model_copy(update={"budget": 999}), Method.default()
    )


@pytest.mark.parametrize(
    ("entry", "point", "density"),
    [
        ("type = 'Poisson', rate = 4", [2], 8 * math.exp(-4)),
        ("type = 'Bernoulli', probs = [0.2, 0.5]", [1, 0], 0.1),
        ("type = 'DiscreteUniform', low = 1, high = 6", [6], 1 / 6),
        ("type = 'Categorical', probs = [1, 3]", [1], 0.75),
        ("type = 'Categorical', probs = [0.75, 0.25], values = [2.5, 0.1]", [2.5], 0.75),
        ("type = 'Dirichlet', concentration = [1, 1, 1]", [0.2, 0.3, 0.5], 2),
        (f"{STANDARD}, truncate = [0, inf]", [1], 2 * stats.norm.pdf(1)),
        (
            f"type = 'Mixture', weights = [1, 3], components = [{{ {STANDARD} }}, "
            "{ type = 'Uniform', low = 0, high = 2 }]",
            [1],
            stats.norm.pdf(1) / 4 + 3 / 8,
        ),
        (
            "type = 'Mixture', weights = [0.5, 0.5], components = [{ type = 'Fixed', value = 0 }, "
            "{ type = 'Poisson', rate = 2 }]",
            [0],
            (1 + math.exp(-2)) / 2,
        ),
        (COPULA, [1, 0], stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]).pdf([1, 0])),
    ],
)
def test_an_entry_has_the_density_that_it_states(tmp_path, entry, point, density):
    table, run = run_of(tmp_path, f"{{ {entry} }}")
    assert table.dim == len(point)
    assert float(run.ledger.domain.log_density(tensor([point])).exp()) == near(density)


def test_commands_and_runs_agree_on_the_names(tmp_path):
    shares = "name = 'mix', type = 'Dirichlet', concentration = [1, 2]"
    table, run = run_of(tmp_path, f"{{ name = 'sea', {COPULA} }}, {{ {shares} }}")
    assert table.axes == [*run.ledger.domain.names] == ["sea.wind", "sea.wave", "mix[0]", "mix[1]"]


def test_a_function_gets_the_named_inputs(tmp_path):
    entries = (
        "{ name = 'n', type = 'Poisson', rate = 3 }, { name = 'c', type = 'Fixed', value = 0.5 }"
    )
    path = config(tmp_path, f"prior = [{entries}]")
    (tmp_path / "model.py").write_text("def f(x):\n    return x['n'] * x['c'].log()")
    record = json.loads(invoke("run", path, "--json").stdout)
    assert record["estimate"] == near(-1.5)
    assert record["posterior"]["mean"] == near([1.5, 0.5], rel=1e-3)


def test_ask_and_tell_use_the_names_and_refuse_values_outside_the_support(tmp_path):
    bolts = "type = 'Binomial', total_count = 3, probs = 0.5"
    keys = f"names = ['bolts', 'span']\nprior = [{{ {bolts} }}, 2.5]"
    path, table = config(tmp_path, keys), tmp_path / "told.csv"
    header, *rows = invoke("ask", path, "-n", 10).stdout.splitlines()
    assert (header, len(rows)) == ("id,bolts,span,value", 4)
    for row in ("1.5,2.5,0", "1,2.4,0"):
        table.write_text(f"bolts,span,value\n{row}")
        refusal = invoke("tell", path, table, "--as-written")
        assert refusal.exit_code == 2
        assert "outside" in refusal.stderr
    table.write_text("\n".join([header, *(row + row.split(",")[1] for row in rows)]))
    record = json.loads(invoke("tell", path, table, "--json").stdout)
    assert record["estimate"] == near(3 * math.log((1 + math.e) / 2))


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (f"{{ name = 'a', {STANDARD} }}, 2", "each entry a name, or none"),
        (f"{{ {COPULA} }}, 2", "each entry a name, or none"),
        (f"{{ name = 'a', {STANDARD} }}, {{ name = 'a', {STANDARD} }}", "different names"),
        (f"{{ {STANDARD}, truncat = [0, 1] }}", "did you mean 'truncate'?"),
        (f"{{ {STANDARD}, truncate = [1, 0] }}", "support is empty"),
        ("{ type = 'Poisson', rate = 1, truncate = [0, 3] }", "must be continuous"),
        ("{ type = 'DiscreteUniform', low = 3, high = 1 }", "empty support"),
        ("{ type = 'Mixture', weights = [1] }", "needs components"),
        (f"{{ type = 'Mixture', weights = [1, 1], components = [{{ {STANDARD} }}] }}", "a weight"),
        (f"{{ {COPULA.replace('0.6', '1.6')} }}", "positive definite"),
        (f"{{ {COPULA.replace('loc', 'lok')} }}", "integrand.prior[0].marginals[0]"),
        ("1, 2", "is fixed"),
    ],
)
def test_a_mistake_in_an_input_is_named(tmp_path, entries, message):
    outcome = invoke("run", config(tmp_path, f"prior = [{entries}]"))
    assert outcome.exit_code == 2
    assert message in outcome.stderr
