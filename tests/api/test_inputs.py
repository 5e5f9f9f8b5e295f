"""Fixed, named and dependent inputs, through whole runs."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import torch_hbq as hbq
from tests.surrogate_cases import near, parameter, tensor
from torch_hbq.coordinates.charts import read_distribution

NORMAL = td.Normal(0, 1)
NAMED = {"span": 2.5, "load": NORMAL}
CORRELATION = [[1, 0.5], [0.5, 1]]


@pytest.fixture(scope="module")
def beam():
    return hbq.expectation(lambda x: x["span"] * x["load"].exp(), NAMED, budget=24)


def test_a_fixed_input_is_a_column_of_the_result_and_of_its_model(beam):
    assert float(beam.mean) == near(2.5 * math.exp(0.5), rel=1e-3)
    assert beam.X[:, 0].tolist() == [2.5] * len(beam.X)
    assert beam.model.posterior(tensor([[2.5, 1]])).mean.item() == near(2.5 * math.e, rel=1e-2)
    half = beam.integral_over([2.5, 1], [2.5, math.inf])
    assert float(half.mean) == near(float(beam.mean) / 2, rel=1e-2)
    with pytest.raises(ValueError, match="outside"):
        beam.model.posterior(tensor([[2.4, 1]]))


def test_names_head_the_table(beam):
    header, row, *_ = beam.table().splitlines()
    assert header.split()[:2] == ["span", "load"]
    assert row.split()[0] == "2.5"


def test_an_evidence_with_a_fixed_parameter():
    result = hbq.log_evidence(
        lambda X: -((X[:, 0] - X[:, 1]) ** 2) / 2, [NORMAL, 2.0], budget=40, start=[0.5, 2]
    )
    assert float(result.mean) == near(-1 - math.log(2) / 2, abs=1e-4)
    posterior = result.posterior
    assert posterior.mean.tolist() == [near(1, abs=1e-2), 2]
    assert posterior.covariance.flatten().tolist() == [near(0.5, abs=1e-2), 0, 0, 0]
    assert posterior.sample(3)[:, 1].tolist() == [2, 2, 2]
    heights = posterior.log_prob([[1, 2], [1, 2.1]]).tolist()
    assert heights == [near(-math.log(math.pi) / 2, abs=1e-3), -math.inf]
    assert "x2" in posterior.summary()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tell_takes_the_fixed_value_in_any_dtype_and_no_other(dtype):
    run = hbq.DistributionIntegrator({"gap": tensor(0.1), "load": NORMAL}, dtype=dtype)
    X = run.ask(2)
    run.tell(X.double(), [1.0, 2.0])
    run.tell(torch.tensor([[0.1, 3.0]]), [3.0])
    run.tell({"load": [4.0, 5.0]}, [4.0, 5.0])
    assert (run.num_evaluations, len(run.pending)) == (5, 0)
    with pytest.raises(ValueError, match=r"gap=0.2.*fixed at 0.1"):
        run.tell([[0.2, 0.0]], [1.0])
    with pytest.raises(ValueError, match="names"):
        run.tell({"lode": [4.0]}, [4.0])


def test_a_cut_is_reported_on_the_users_column():
    inputs = [7.0, stats.uniform()]
    result = hbq.expectation(lambda X: (X[:, 1] - 0.3).abs(), inputs, budget=40, method="paper")
    assert {event.numbers["axis"] for event in result.trace if event.kind == "split"} == {1}


def test_errors_name_the_inputs():
    with pytest.raises(hbq.IntegrandError, match=r"nan at \(span=2.5, load="):
        hbq.expectation(lambda x: x["load"] * math.nan, NAMED)
    with pytest.raises(hbq.IntegrandError, match=r"'lode'.*'span', 'load'"):
        hbq.expectation(lambda x: x["lode"], NAMED)


def test_a_truncated_variable_of_scipys():
    result = hbq.expectation(lambda x: x, stats.truncate(stats.Normal(), 0, 2), budget=48)
    assert float(result.mean) == near(0.722790, abs=1e-4)


def test_the_function_gets_names_as_they_were_nested():
    sea = hbq.GaussianCopula({"wind": NORMAL, "wave": NORMAL}, CORRELATION)
    inputs, seen = {"depth": 30, "sea": sea, "mix": stats.dirichlet([1, 2])}, []
    result = hbq.expectation(lambda x: seen.append(x) or x["sea"]["wave"], inputs, budget=4)
    assert torch.equal(result.Y, result.X[:, 2])
    assert seen[0]["mix"].shape == (1, 2)
    assert result.table().split()[:5] == ["depth", "sea.wind", "sea.wave", "mix[0]", "mix[1]"]
    alone = hbq.expectation(lambda x: x["wave"], sea, budget=4)
    assert torch.equal(alone.Y, alone.X[:, 1])


def test_the_evidence_and_the_posterior_under_a_dirichlet_prior():
    alpha, counts = tensor([1, 2, 3]).requires_grad_(), tensor([10, 4, 6])
    result = hbq.log_evidence(
        lambda X: X.log() @ counts, td.Dirichlet(alpha), budget=60, start=[0.5, 0.5, 0]
    )

    def log_beta(a):
        return a.lgamma().sum() - a.sum().lgamma()

    exact = log_beta(alpha + counts) - log_beta(alpha)
    assert result.mean.item() == near(exact.item(), abs=0.01)
    assert result.posterior.mean.tolist() == near([11 / 26, 6 / 26, 9 / 26], abs=0.005)
    found, expected = (torch.autograd.grad(z, alpha)[0].tolist() for z in (result.mean, exact))
    assert found == near(expected, abs=0.02)


def test_gradients_reach_the_components_of_a_mixture():
    means = parameter([-0.5, 0.5])
    mixture = td.MixtureSameFamily(td.Categorical(tensor([0.25, 0.75])), td.Normal(means, 1))
    hbq.expectation(lambda x: x, mixture, budget=40).mean.backward()
    assert means.grad.tolist() == near([0.25, 0.75], abs=0.01)


def test_a_discrete_input_takes_one_evaluation_for_each_value():
    result = hbq.expectation(torch.square, td.Binomial(10, tensor(0.3)))
    assert float(result.mean) == near(11.1, rel=1e-12)
    assert float(result.std) < 1e-10
    assert len(result.X.unique()) == len(result.X) <= 11
    assert result.status is not hbq.Status.UNRESOLVED


@pytest.mark.parametrize("value", [lambda x: 1 + 0 * x, lambda x: 1 - 7 * x])
@pytest.mark.parametrize("p", [0.5, 1e-3])
def test_both_sides_of_a_coin_give_the_exact_mean(value, p):
    result = hbq.expectation(value, stats.bernoulli(p), rtol=1e-9)
    assert (result.num_evaluations, result.converged) == (2, True)
    assert float(result.mean) == near(value(p), rel=1e-12)


def test_a_count_is_summed_up_to_the_usual_reach_and_the_rest_is_in_the_error_bar():
    result = hbq.expectation(lambda x: x * x, stats.poisson(4))
    assert float(result.X.max()) <= stats.poisson(4).isf(1e-7)
    assert abs(float(result.mean) - 20) < 2 * float(result.std) < 1e-3


def test_a_count_beside_continuous_and_fixed_inputs():
    inputs = {"load": stats.gumbel_r(50, 5), "bolts": stats.poisson(4), "span": 2.5}
    result = hbq.expectation(lambda x: x["load"] * x["span"] / (1 + x["bolts"]), inputs, budget=64)
    exact = (50 + 5 * np.euler_gamma) * 2.5 * (1 - math.exp(-4)) / 4
    assert float(result.mean) == near(exact, rel=2e-3)
    assert len(result.X.unique(dim=0)) == len(result.X)


@pytest.mark.parametrize("call", [hbq.expectation, hbq.log_evidence])
def test_kernels_alone_refuse_a_discrete_input(call):
    with pytest.raises(ValueError, match="takes discrete inputs"):
        call(pytest.fail, [NORMAL, stats.poisson(3)], method="paper")


def mixture_with(far):
    return td.MixtureSameFamily(td.Categorical(tensor([999, 1])), td.Normal(tensor([0, far]), 1))


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (float, 0.1, 0.1 + 1e-15),
        (stats.bernoulli, 0.3, 0.301),
        (lambda p: td.Categorical(tensor([p, 1 - 2 * p, p])), 0.1, 0.101),
        (mixture_with, 50, 51),
        (lambda a: stats.dirichlet([1, a]), 2, 2.001),
        (lambda r: hbq.GaussianCopula([NORMAL] * 2, np.eye(2) * (1 - r) + r), 0.5, 0.501),
        (lambda s: stats.truncate(s * stats.Normal(), -1, 1), 1, 1.001),
    ],
)
def test_journals_tell_distributions_apart(make, first, second):
    texts = [str(read_distribution("it", [make(each), NORMAL])) for each in (first, first, second)]
    assert texts[0] == texts[1] != texts[2]
