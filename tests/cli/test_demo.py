"""``torch-hbq demo``, and the onion models behind it."""

import re
from pathlib import Path

import pytest
import torch
from scipy import special
from typer.testing import CliRunner

from tests.surrogate_cases import near, tensor
from torch_hbq.cli import app
from torch_hbq.problems.onions import CURVES

# By adaptive importance sampling with 2^17 draws. The last is good to 0.01.
LOG_Z = {"logistic": -84.468, "Gompertz": -86.833, "Richards": -85.38}


def test_richards_curve_has_the_residuals_that_nist_certifies():
    # NIST writes the curve as b1 / (1 + exp(b2 - b3 t))^(1 / b4).
    b1, b2, b3, b4, squares = 699.64151270, 5.2771253025, 0.75962938329, 1.2792483859, 8786.4049080
    turn = (b2 - tensor(b4).log().item()) / b3
    values = {"plateau": b1, "turning time": turn, "rate": b3, "shape": b4, "sigma": 1.0}
    found = CURVES[2].log_likelihood({name: tensor([value]) for name, value in values.items()})
    assert found.item() == near(-squares / 2 - 7.5 * tensor(2 * torch.pi).log().item(), rel=1e-8)


@pytest.mark.parametrize(("place", "shape"), [(0, 1.0), (1, 1e-9)])
def test_the_other_curves_are_special_cases_of_richards(place, shape):
    values = {"plateau": 700, "turning time": 6, "rate": 0.6, "sigma": 30, "shape": shape}
    point = {name: tensor([value]) for name, value in values.items()}
    assert CURVES[place].log_likelihood(point) == near(CURVES[2].log_likelihood(point), rel=1e-7)


def test_the_demo_compares_the_curves_from_anywhere_and_saves_the_corner_plot(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    outcome = CliRunner().invoke(app, ["demo"], catch_exceptions=False)
    assert outcome.exit_code == 0
    rows = re.findall(r"^(\w+) +(\d+) +(\S+) +\[\S+, \S+\] +(\S+)%$", outcome.stdout, re.MULTILINE)
    names, counts, log_z, chances = zip(*rows, strict=True)
    assert (names, counts) == (tuple(LOG_Z), ("300", "300", "350"))
    # One seed in ten may miss 0.1 on the last curve, and another processor is another seed.
    for found, exact, tolerance in zip(log_z, LOG_Z.values(), (0.02, 0.02, 0.5), strict=True):
        assert float(found) == near(exact, abs=tolerance)
    assert list(map(float, chances)) == near(
        100 * special.softmax(list(map(float, log_z))), abs=0.1
    )
    assert re.search(r"logistic curve.*\nplateau +70\d", outcome.stdout, re.DOTALL)
    assert Path("onions.png").read_bytes().startswith(b"\x89PNG")
