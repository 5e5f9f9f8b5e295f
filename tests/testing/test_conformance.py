import inspect

import pytest
import torch

from torch_hbq import kernels, recombination, strategies, warps
from torch_hbq.kernels import RBF, Chebyshev, Matern, Wendland
from torch_hbq.support.status import Status
from torch_hbq.testing import ConformanceError, check_kernel, check_strategy
from torch_hbq.testing.strategies import fields_for

# What to build each class with, where its defaults are missing, slow or not the whole story.
ARGUMENTS = {
    "Matern": [{"nu": nu} for nu in (0.5, 1.5, 4.5)],
    "Wendland": [{"smoothness": s} for s in (0, 2, 8)],
    "PerAxis": [{"kernels": [Matern(0.5), Chebyshev(), Wendland(2)]}],
    "Chebyshev": [{"decay": 1}, {"decay": 3}],
    "AcquisitionRefinement": [{"size": 12, "max_iterations": 2, "raw_samples": 8}],
}


def exported(*modules):
    classes = [getattr(module, name) for module in modules for name in module.__all__]
    return [
        pytest.param(kind, arguments, id=kind.__name__)
        for kind in classes
        if inspect.isclass(kind) and not inspect.isabstract(kind) and fields_for(kind)
        for arguments in ARGUMENTS.get(kind.__name__, [{}])
    ]


@pytest.mark.parametrize(("kind", "arguments"), exported(kernels))
def test_our_kernels_conform(kind, arguments):
    check_kernel(kind(**arguments))


@pytest.mark.parametrize(("kind", "arguments"), exported(strategies, warps, recombination))
def test_our_strategies_conform(kind, arguments):
    check_strategy(kind(**arguments))


def test_the_lists_of_our_parts_cover_every_kind():
    fields = {
        field
        for case in exported(kernels, strategies, warps, recombination)
        for field in fields_for(case.values[0])
    }
    assert fields >= {"kernels", "warps", "refinement", "split_test", "stopping", "recombination"}
    assert fields >= {"calibration", "revision", "lattice"}


def broken(base, **methods):
    return type("Broken", (base,), methods)()


class Parabola(kernels.IntegrableKernel):
    """Consistent formulas, but no covariance."""

    def profile(self, r):
        return (1 - r.square()).clamp_min(0)

    def profile_integral(self, r):
        r = r.clamp_max(1)
        return r - r**3 / 3

    def profile_double_integral(self, r):
        inside = r.clamp_max(1)
        return inside**2 / 2 - inside**4 / 12 + 2 / 3 * (r - inside)


def doubled(name):
    return broken(Chebyshev, **{name: lambda *args: 2 * getattr(Chebyshev, name)(*args)})


def cancelling(self, r):
    return r * self.profile_integral(r) + (self.profile(r) - 1)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (broken(RBF, profile=lambda self, r: 2 * RBF.profile(self, r)), "must be 1 at 0"),
        (broken(RBF, profile=lambda self, r: r.square_().mul_(-0.5).exp()), "change its argument"),
        (broken(RBF, profile_integral=lambda self, r: r.erf()), r"profile_integral\(0.0001\)"),
        (broken(RBF, profile_double_integral=cancelling), "cancellation"),
        (broken(RBF, profile=lambda self, r: RBF.profile(self, r.detach())), "autograd"),
        (broken(RBF, profile_with_slope=lambda self, r: (self.profile(r), r)), "with_slope"),
        (broken(RBF, mean_embedding=lambda *a: 2 * RBF.mean_embedding(*a)), "mean_embedding"),
        (Parabola(), "positive definite"),
        (doubled("factor_integral"), "factor_integral from 0 to 1"),
        (doubled("factor_double_integral"), "factor_double_integral from 0 to 1"),
        (doubled("variance"), "diagonal"),
        (broken(Chebyshev, factor=lambda s, a, b, h: Chebyshev.factor(s, a, b, h.mean())), "batch"),
        (broken(Chebyshev, factor=lambda s, a, b, h: Chebyshev.factor(s, a.data, b, h)), "autog"),
        (broken(Chebyshev, factor_with_slope=lambda s, x, h: (s.factor(x, x, h),) * 2), "slope"),
    ],
)
def test_a_broken_kernel_is_told_its_fault(kernel, words):
    with pytest.raises(ConformanceError, match=words):
        check_kernel(kernel)


def random_points(self, leaf, count, context):
    return leaf.box.from_unit(torch.rand(count, leaf.box.dim, dtype=torch.float64))


def drifting_points(self, sampler, budget):
    self.calls = getattr(self, "calls", 0) + 1
    return sampler.sobol(budget) ** self.calls


def doubting(**fields):
    def review(self, tree, memo):
        return [strategies.Doubt(node, **fields) for node in tree.leaves()]

    return broken(strategies.Calibration, review=review)


def outside_cut(self, leaf, least_size, warps):
    return [strategies.Candidate(strategies.Cut(0, 1.5))]


@pytest.mark.parametrize(
    ("strategy", "words"),
    [
        (broken(strategies.InitialDesign, points=lambda s, r, n: r.sobol(n + 1)), "at most 40"),
        (broken(strategies.InitialDesign, points=drifting_points), "same run"),
        (broken(strategies.Refinement, propose=lambda s, leaf, n, c: leaf.data.X[:1]), "new"),
        (broken(strategies.Refinement, propose=random_points), "global random state"),
        (broken(strategies.LeafSelection, select=lambda s, t, r, c: t.leaves()), "dict"),
        (broken(strategies.SplitSearch, candidates=outside_cut), "cut the leaf's box"),
        (broken(strategies.SplitTest, margin=lambda *_: True, least_size=lambda *_: 4), "float"),
        (broken(strategies.StoppingRule, check=lambda *_: Status.RUNNING), "None to go on"),
        (broken(strategies.LengthscalePrior, log_density=lambda s, x, a: (-x, x)), "derivative"),
        (doubting(variance=-1.0), "not negative"),
        (doubting(probes=(strategies.Probe(torch.full((2,), 2.0).double(), 1.0),)), "probes"),
        (broken(strategies.Revision, moved_cut=lambda *_: strategies.Cut(0, 1.5)), "through"),
        (broken(strategies.Revision, look_ahead=lambda *_: 0), "positive integer"),
        (broken(strategies.Revision, pays=lambda *_: None), "True or False"),
        (broken(strategies.GaussLattice, choose=lambda *a: a[-1].sampler.sobol(999)), "at most"),
        (broken(strategies.GaussLattice, advance=lambda s, t, X, c: X / 2), "missing nodes"),
        (broken(warps.SquareRoot, slope=lambda s, warped: warped), "slope"),
        (
            broken(recombination.IndependentSum, forward=lambda s, m, v, p: (m[..., 0], v.sum(-1))),
            "roughly right",
        ),
    ],
)
def test_a_broken_strategy_is_told_its_fault(strategy, words):
    with torch.random.fork_rng([]), pytest.raises(ConformanceError, match=words):
        check_strategy(strategy)


def test_what_is_no_part_of_a_method_is_refused():
    with pytest.raises(TypeError, match="that a Method takes"):
        check_strategy(strategies.BIC)
    with pytest.raises(TypeError, match="Kernel"):
        check_kernel("matern")
