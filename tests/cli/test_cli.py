import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import integrate, special
from typer.testing import CliRunner

from torch_hbq.cli import app

CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.fixture(autouse=True)
def _restore_import_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def run(*arguments):
    return CliRunner().invoke(app, ["run", *map(str, arguments)], catch_exceptions=False)


def own_config(folder, source, *, top="budget = 12", limits="lower = 0\nupper = 2", extra=""):
    (folder / "model.py").write_text(source)
    path = folder / "config.toml"
    path.write_text(f'{top}\n[integrand]\nfunction = "model.py:height"\n{limits}\n{extra}\n')
    return path


def assert_fails(outcome, code, message):
    assert (outcome.exit_code, outcome.stdout) == (code, "")
    assert outcome.stderr.startswith("error: ")
    assert message in outcome.stderr
    assert "Traceback" not in outcome.stderr


def test_help_answers_without_importing_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torch_hbq", "--help"]
    outcome = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    imported = {line.rpartition("|")[2].strip() for line in outcome.stderr.splitlines()}
    assert "run" in outcome.stdout
    assert "typer" in imported
    assert "torch" not in imported


def test_the_sir_config_finds_the_evidence():
    outcome = run(CONFIGS / "sir.toml", "--json")
    record = json.loads(outcome.stdout)
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    assert record["estimate"] == pytest.approx(-7.008658, rel=0.05)
    assert record["interval"][0] < record["estimate"] < record["interval"][1]
    assert 0 < record["evaluations"] <= 100


def test_the_pendulum_config_works_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = json.loads(run(CONFIGS / "pendulum.toml", "--json").stdout)
    angles = integrate.quad(lambda angle: special.ellipk(math.sin(angle / 2) ** 2), 0, 3)[0]
    lengths = (1.5**1.5 - 0.5**1.5) / 1.5
    assert record["estimate"] == pytest.approx(4 * angles * lengths / 3 / 9.81**0.5, rel=2e-3)
    assert record["reference"] is None


def test_text_and_json_report_the_same_run(tmp_path):
    path = tmp_path / "config.toml"
    path.write_text('budget = 16\nmethod = "bq"\n[problem]\nname = "cusp_1d"\nseed = 2')
    record = json.loads(run(path, "--json").stdout)
    rows = {line[:14].strip(): line[14:] for line in run(path).stdout.splitlines()}
    assert float(rows["estimate"].split()[0]) == pytest.approx(
        record["estimate"], abs=record["std"]
    )
    assert json.loads(rows["95% interval"]) == pytest.approx(record["interval"], abs=record["std"])
    assert (rows["evaluations"], rows["leaves"]) == ("16", "1")
    assert rows["status"].startswith(record["status"])
    assert float(rows["reference"].split()[0]) == pytest.approx(record["estimate"], rel=0.05)


def test_a_scalar_function_may_print_and_import_its_neighbours(tmp_path):
    (tmp_path / "neighbour_of_model.py").write_text("SCALE = 3")
    source = (
        "import math\nfrom neighbour_of_model import SCALE\nprint('loading')\n"
        "def height(x):\n    print('working')\n    return SCALE * math.sin(x[0])"
    )
    outcome = run(own_config(tmp_path, source, extra="vectorized = false\nnumpy = true"), "--json")
    assert json.loads(outcome.stdout)["estimate"] == pytest.approx(3 - 3 * math.cos(2), rel=1e-2)
    assert "working" in outcome.stderr


def test_a_tolerance_stops_the_run_early(tmp_path):
    path = own_config(tmp_path, "def height(x): return x[:, 0].exp()", top="rtol = 1e-2")
    record = json.loads(run(path, "--json").stdout)
    assert record["converged"] is True
    assert record["evaluations"] < 256


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def heigth(x): ...", "unknown function 'height'; did you mean 'heigth'?"),
        ("height = 3", "is not a function"),
        ("a = 1\nb = a / 0", "model.py, line 2, raised ZeroDivisionError"),
        ("def height(:", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_function_that_cannot_be_loaded_is_one_message(tmp_path, source, message):
    assert_fails(run(own_config(tmp_path, source)), 2, message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[problem]\nname = "sri"', "did you mean 'sir'?"),
        ('method = "papr"\n[problem]\nname = "sir"', "method.preset"),
        ('[problem]\nname = "sir"\n[method]\nkernel = []', "did you mean 'kernels'?"),
        ('[integrand]\nfunction = "gone.py:f"\nlower = 0\nupper = 1', "no file"),
        (None, "cannot read the file"),
    ],
)
def test_a_bad_config_is_one_message(tmp_path, text, message):
    path = tmp_path / "config.toml"
    if text is not None:
        path.write_text(text)
    assert_fails(run(path), 2, message)


def test_bad_limits_are_refused_before_any_evaluation(tmp_path):
    source = "def height(x): raise AssertionError"
    assert_fails(
        run(own_config(tmp_path, source, limits="lower = [0, 0]\nupper = [1, 1, 1]")), 2, "upper"
    )


def test_a_failing_integrand_has_its_own_exit_code(tmp_path):
    path = own_config(tmp_path, "def height(x): raise ValueError('solver diverged')")
    assert_fails(run(path, "--json"), 1, "solver diverged")
