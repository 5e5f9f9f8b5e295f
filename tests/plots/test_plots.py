import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import torch_hbq as hbq
from torch_hbq import plots
from torch_hbq.cli import app
from torch_hbq.strategies import BIC, MidpointSplit, SobolDesign

SIR = str(Path(__file__).parents[2] / "configs/sir.toml")
HALVED = replace(
    hbq.Method.paper(),
    initial_design=SobolDesign(40),
    split_search=MidpointSplit(),
    split_test=BIC(min_child_size=8, max_splits=1),
)


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def curve():
    return hbq.integrate(lambda x: (x[:, 0] - 3).abs(), 2, 4, budget=60, method=HALVED)


@pytest.fixture(scope="module")
def solid():
    """A step across the middle of the last axis, on a slope along the first."""

    def f(x):
        return x[:, 0] + 10 * (x[:, 2] > 1)

    return hbq.integrate(f, [0, 5, 0], [1, 8, 2], budget=60, method=HALVED)


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_a_curve_shows_the_surrogate_the_points_and_the_cut(curve, ax):
    assert plots.partition(curve, ax=ax) is ax
    drawn = lines(ax)
    x, y = drawn["surrogate"]
    assert y == pytest.approx(abs(x - 3), abs=0.01)
    assert drawn["evaluations"].shape == (2, 60)
    assert (drawn["cuts"][0, 0], ax.get_xlim()) == (3, (2, 4))


def test_a_map_puts_the_chosen_variables_on_its_axes(solid, ax):
    plots.partition(solid, dims=[2, 0], ax=ax)
    (image,) = ax.images
    assert (list(image.get_extent()), image.origin) == ([0, 2, 0, 1], "lower")
    corners = np.asarray(image.get_array())[np.ix_([0, -1], [0, -1])]
    assert corners == pytest.approx(np.array([[0, 10], [1, 11]]), abs=0.2)
    assert [p.get_bbox().bounds for p in ax.patches] == [(0, 0, 1, 1), (1, 0, 1, 1)]


@pytest.mark.parametrize("dims", [[2, 0], ["x3", "x1"]])
def test_axes_without_names_are_labelled_as_in_a_config(solid, ax, dims):
    plots.partition(solid, dims=dims, at=[0.5, 6, 1], ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x3", "x1", "slice at x2 = 6")


def test_named_axes_are_labelled_with_their_names(ax):
    inputs = {"cost in $": stats.uniform(), "load": stats.uniform()}
    result = hbq.expectation(lambda x: x["load"], inputs, budget=8, method="bq")
    plots.partition(result, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"cost in \$", "load")


@pytest.mark.parametrize(("height", "upper"), [(0.0, False), (1.0, False), (1.5, True)])
def test_a_slice_shows_only_the_leaf_that_it_passes_through(solid, ax, height, upper):
    plots.partition(solid, at=[0.5, 6, height], ax=ax)
    held = solid.X[(solid.X[:, 2] > 1) == upper]
    assert len(ax.patches) == 1
    assert np.array_equal(ax.collections[0].get_offsets(), held[:, :2])
    assert ax.images[0].get_array().mean() == pytest.approx(0.5 + 10 * upper, abs=0.1)


def test_the_second_of_two_integrands_can_be_shown(ax):
    result = hbq.integrate(lambda x: torch.cat([x, -3 * x], 1), 0, 1, budget=12, method="bq")
    x, y = lines(plots.partition(result, output=1, ax=ax))["surrogate"]
    assert y == pytest.approx(-3 * x, abs=0.01)


def test_a_complex_integrand_is_drawn_as_its_two_parts(ax):
    result = hbq.integrate(lambda x: (1j * x[:, 0]).exp(), 0, 3, budget=16, method="bq")
    x, y = lines(plots.partition(result, output=1, ax=ax))["surrogate"]
    assert y == pytest.approx(np.sin(x), abs=0.01)
    assert len(plots.overview(result).axes) == 3


def test_a_map_is_blank_beyond_a_limit_that_is_a_function(ax):
    upper = [1, lambda X: X[:, 0]]
    result = hbq.integrate(lambda x: x.sum(1), [0, 0], upper, budget=16, method="bq")
    image = plots.partition(result, ax=ax).images[0].get_array()
    assert image.mask[-1, 0]
    assert image[0, -1] == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def evidence():
    """A standard normal prior and one observation of 2 with unit noise: N(1, 1/2) a posteriori."""
    prior = torch.distributions.Normal(0.0, 1.0)
    return hbq.log_evidence(lambda x: -((x[:, 0] - 2) ** 2) / 2, prior, budget=64, method="bq")


def test_an_evidence_is_drawn_as_the_posterior_density_where_it_has_mass(evidence, ax):
    x, y = lines(plots.partition(evidence, ax=ax))["surrogate"]
    assert y == pytest.approx(stats.norm(1, 0.5**0.5).pdf(x), abs=0.01)
    assert -3 < x.min() < -1


def test_an_expectation_is_drawn_times_its_density(ax):
    result = hbq.expectation(lambda x: x[:, 0], stats.gamma(3), budget=64, method="bq")
    x, y = lines(plots.partition(result, ax=ax))["evaluations"]
    assert y == pytest.approx(x * stats.gamma(3).pdf(x), abs=1e-6)


def test_a_marginal_follows_the_conjugate_posterior(evidence, ax):
    plots.marginal(evidence, bins=20, ax=ax)
    x, y = ax.patches[0].get_xy().T
    assert (y.max(), x[y == y.max()].mean()) == pytest.approx((math.pi**-0.5, 1), rel=0.2)
    assert ax.lines[0].get_xdata()[0] == pytest.approx(1, abs=0.02)


def test_convergence_ends_at_the_result(curve, ax):
    plots.convergence(curve, 1.0, ax=ax)
    assert tuple(lines(ax)["estimate"][:, -1]) == pytest.approx((60, float(curve.mean)))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    ends = [float(end) for end in curve.interval()]
    assert [y[x == 60].min(), y[x == 60].max()] == pytest.approx(ends, rel=1e-12)


def test_logarithmic_convergence_shows_the_error(curve, ax):
    plots.convergence(curve, 3.0, log=True, ax=ax)
    assert lines(ax)["error"][1] == pytest.approx(2, abs=0.01)


def test_leaves_beyond_the_top_share_one_bar(solid, ax):
    plots.variance_shares(solid, top=1, ax=ax)
    shares = sorted((leaf.variance_share for leaf in solid.leaves), reverse=True)
    assert [bar.get_width() for bar in ax.patches] == shares
    assert ax.get_yticklabels()[1].get_text() == "1 more"


def test_qq_sorts_scores_and_pins_outliers_to_the_edge(ax):
    plots.qq([1.0, math.inf, math.nan, -0.5, -9.0], ax=ax)
    inside, above, below = (line.get_xydata() for line in ax.lines[:3])
    assert inside == pytest.approx(np.array([[-0.3186, -0.5], [0.3186, 1]]), abs=1e-4)
    assert np.vstack([above, below]) == pytest.approx(np.array([[1.15, 4], [-1.15, -4]]), abs=1e-3)


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.partition, {"dims": [0, 0]}, "one or two different"),
        (plots.partition, {"dims": [3]}, "at most 2"),
        (plots.partition, {"at": [0, 0, 0]}, "within the limits"),
        (plots.partition, {"output": 1}, "output must be at most 0"),
        (plots.marginal, {}, "result of log_evidence"),
        (plots.convergence, {"ax": Figure()}, "ax must be an instance of Axes"),
    ],
)
def test_a_bad_argument_is_refused(solid, plot, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plot(solid, **options)


def test_a_result_without_evaluations_is_refused():
    with pytest.raises(ValueError, match="no evaluations"):
        plots.convergence(hbq.Integrator(0, 1).result())


def test_the_sir_config_runs_and_saves_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = CliRunner().invoke(app, ["run", SIR, "--plot", "sir.png"], catch_exceptions=False)
    assert outcome.exit_code == 0
    assert "evaluations   100" in outcome.stdout
    assert Path("sir.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "message"), [("a.txt", ".png"), ("gone/a.png", "no folder")])
def test_a_bad_picture_name_is_refused_before_the_run(tmp_path, name, message):
    outcome = CliRunner().invoke(app, ["run", SIR, "--plot", str(tmp_path / name)])
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
