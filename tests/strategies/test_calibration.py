import math

import pytest
import torch

from tests.core_cases import cube, gauss_rule, leaf_of, midpoints, tree_of
from tests.surrogate_cases import near, points, tensor
from torch_hbq.kernels import RBF, Chebyshev
from torch_hbq.strategies import BandLimit, Cut, LeaveOneOut, Memo, Seams
from torch_hbq.tree import Node


@pytest.fixture(autouse=True)
def _no_graph():
    with torch.no_grad():
        yield


def seam_doubts(X, height):
    tree = tree_of(X, 1 - height * (X[:, 0] > 0.5).double(), [Cut(0, 0.5)], constant_mean=True)
    return Seams().review(tree, Memo())


@pytest.mark.parametrize("height", [0.1, 1.5])
def test_a_seam_doubts_a_jump_that_is_uniform_in_the_blind_strip(height):
    X = tensor([[0.1], [0.2], [0.4], [0.55], [0.7], [0.9]])
    low, high = seam_doubts(X, height)
    assert [low.variance, high.variance] == near([(height * gap) ** 2 / 3 for gap in (0.1, 0.05)])
    assert 0.4 < low.probes[0].point < 0.5 < high.probes[0].point < 0.55


def test_points_along_a_face_lower_its_doubt():
    X, along = points(32, 2), midpoints(8)
    close = [torch.cat([torch.full_like(along, x), along], -1) for x in (0.4999, 0.5001)]
    before, after = (
        sum(doubt.variance for doubt in seam_doubts(each, 1.0))
        for each in (X, torch.cat([X, *close]))
    )
    assert 0 < after < 1e-3 * before


def test_a_point_beyond_the_end_of_a_face_does_not_settle_its_doubt():
    def doubt(X):
        Y = (X < 0.5).all(-1).double()
        tree = tree_of(X, Y, [Cut(1, 0.5)], constant_mean=True)
        low = tree.root.children[0]
        boxes = low.box.split(0, 0.5)
        leaves = [leaf_of(low.data.within(box), box=box, constant_mean=True) for box in boxes]
        low.branch(Cut(0, 0.5), tuple(Node(leaf.box, leaf.data, leaf) for leaf in leaves))
        return sum(d.variance for d in Seams().review(tree, Memo()) if d.node.box.lower[1] == 0.5)

    X = points(64, 2)
    before, after = doubt(X), doubt(torch.cat([X, tensor([[0.9, 0.500001]])]))
    assert after > before / 2 > 0


def test_neighbours_that_agree_raise_no_doubt():
    X = midpoints(16)
    tree = tree_of(X, X[:, 0].exp(), [Cut(0, 0.5)], kernel=RBF(), lengthscale=1.0)
    assert [(d.variance, d.probes) for d in Seams().review(tree, Memo())] == [(0, ())] * 2


def test_leave_one_out_widens_more_for_errors_at_the_points_that_carry_weight():
    X = torch.cat([0.2 * midpoints(24), 0.2 + 0.8 * midpoints(8)])

    def inflation(outlier):
        Y = X[:, 0] + (torch.arange(len(X)) == (X - outlier).abs().argmin())
        (doubt,) = LeaveOneOut().review(tree_of(X, Y), Memo())
        return doubt.inflation

    among_many, alone = inflation(0.1), inflation(0.75)
    assert 1 <= among_many < alone / 2


@pytest.mark.parametrize("gauss", [True, False])
def test_the_band_limit_gives_the_doubled_degree_only_on_gauss_nodes(gauss):
    X = gauss_rule(cube(1), 40)[0] if gauss else points(40, 1)
    tree = tree_of(X, (90 * X[:, 0]).cos(), kernel=Chebyshev(1), lengthscale=0.02)
    doubts = BandLimit().review(tree, Memo())
    assert len(doubts) == gauss
    error = tree.estimate()[0].item() - math.sin(90) / 90 / math.exp(tree.log_scale)
    for doubt in doubts:
        assert abs(error + doubt.shift) < 1e-2 * abs(error)
        assert doubt.variance == near(doubt.shift**2)


def test_a_memo_keeps_what_was_asked_for_since_it_last_aged():
    memo, calls = Memo(), []
    for arguments in ("ab", "a", "ab"):
        for argument in 2 * arguments:
            memo(calls.append, argument)
        memo = memo.aged()
    assert calls == ["a", "b", "b"]
