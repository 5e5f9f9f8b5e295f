import json
import math
import os
import random
import signal
import socket
import sys
import time
from collections import Counter
from functools import partial

import psutil
import pytest
import torch
from typer.testing import CliRunner

import torch_hbq as hbq
from tests import processes
from tests.processes import PATIENCE, child, lines, posix_only, wait_for
from torch_hbq.cli import app
from torch_hbq.evaluation.simulator import SimulatorError

PYTHON = [sys.executable, "-S", "-E"]
LIMITS = "lower = [0, 0]\nupper = [1, 2]"
EXP_SUM = (math.e - 1) * (math.e**2 - 1)


def program(source, *arguments, **options):
    return hbq.Command([*PYTHON, "-c", f"import os, sys, time\n{source}", *arguments], **options)


def config(folder, text):
    (folder / "run.toml").write_text(text)
    return folder / "run.toml"


def run(path):
    return CliRunner().invoke(app, ["run", str(path), "--json"], catch_exceptions=False)


def test_coordinates_reach_a_command_exactly_and_no_shell_sees_its_arguments():
    point = [0.1 + 0.2, -1e-300]
    assert program("print('step 1'); print(*sys.argv[1:]); print()")(point) == point
    source = "assert sys.argv[1] == '$HOME; *'; print(sys.argv[2][4:], sys.argv[3])"
    assert program(source, "$HOME; *", "--b={b}", "{a}", names=["a", "b"])(point) == point[::-1]


@pytest.mark.parametrize(
    ("printed", "values"), [(" 1.0D-3\\r", [1e-3]), ("1, 2", [1, 2]), ("-Infinity", [-math.inf])]
)
def test_a_command_may_print_as_fortran_and_c_do(printed, values):
    assert program(f"print('{printed}')")([0]) == values


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("sys.exit('mesh is inverted')", "exited with code 1: mesh is inverted"),
        ("pass", "printed nothing"),
        ("print('result: 3')", "printed 'result: 3' last"),
        ("print('0,5')", "decimal points"),
    ],
)
def test_a_failing_command_says_why(source, message):
    with pytest.raises(hbq.IntegrandError, match=message):
        hbq.integrate(program(source), 0, 1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ("./solver {x1}", {}, "never one string"),
        ([], {}, "at least the name"),
        (["solver", "{lenght}"], {"names": ["length"]}, "has {lenght}, but the axes are {length}"),
        (["solver", "{a}"], {"names": ["a", "b"]}, "but not {b}"),
        (["solver"], {"timeout": 0}, "timeout"),
        (["solver"], {"retries": -1}, "retries"),
    ],
)
def test_a_wrong_command_is_refused_at_once(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hbq.Command(arguments, **options)


def test_a_command_is_tried_again_only_as_often_as_allowed(tmp_path):
    source = "open('n', 'a').write('.'); assert os.path.getsize('n') % 3 == 0; print(7)"
    assert program(source, retries=2, cwd=tmp_path)([0]) == [7]
    with pytest.raises(SimulatorError, match="the last of 2 attempts"):
        program(source, retries=1, cwd=tmp_path)([0])
    assert (tmp_path / "n").read_text() == "....."


@posix_only
def test_an_interrupted_command_is_not_tried_again(tmp_path):
    with pytest.raises(SimulatorError, match="interrupted"):
        program("open('n', 'a').write('.'); os._exit(130)", retries=3, cwd=tmp_path)([0])
    assert (tmp_path / "n").read_text() == "."


@posix_only
def test_a_time_out_kills_all_that_the_command_started(tmp_path):
    source = f"os.fork() or print(os.getpid(), file=open('pid', 'w'))\ntime.sleep({2 * PATIENCE})"
    # On a busy machine a short time-out may come before the fork.
    for timeout in (0.3, 3, 30):
        with pytest.raises(SimulatorError, match="took longer than"):
            program(source, timeout=timeout, cwd=tmp_path)([0])
        if lines(tmp_path / "pid"):
            break

    def gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(partial(gone, int(lines(tmp_path / "pid")[0])))


def test_a_missing_program_is_one_message(tmp_path):
    outcome = run(config(tmp_path, f'[integrand]\ncommand = ["./absent"]\n{LIMITS}'))
    assert outcome.exit_code == 1
    assert "cannot start './absent'" in outcome.stderr


def test_a_command_with_two_outputs_runs_on_several_workers(tmp_path):
    (tmp_path / "sim.py").write_text("import sys\nprint(sys.argv[1], sys.argv[2])")
    command = json.dumps([*PYTHON, "sim.py", "{b}", "{a}"])
    top = 'budget = 16\nmethod = "bq"\nworkers = 3'
    text = f'{top}\n[integrand]\ncommand = {command}\nnames = ["a", "b"]\n{LIMITS}'
    assert json.loads(run(config(tmp_path, text)).stdout)["estimate"] == pytest.approx([2, 1], 0.02)


@posix_only
def test_a_run_of_a_command_killed_five_times_loses_no_finished_evaluation(tmp_path):
    (tmp_path / "sim.py").write_text(
        "import math, sys, time\ntime.sleep(0.01)\n"
        "with open('finished', 'a') as log: print(*sys.argv[1:], file=log)\n"
        "print(math.exp(sum(map(float, sys.argv[1:]))))"
    )
    table = f"[integrand]\ncommand = {json.dumps([*PYTHON, 'sim.py'])}\n{LIMITS}"
    path = config(tmp_path, f'budget = 32\nmethod = "paper"\ncheckpoint = "j"\n{table}')
    generator, journal, under_way = random.Random(1), tmp_path / "j", set()
    for count in sorted(generator.sample(range(2, 28), 5)):
        with child(processes.command_line, "run", path) as process:
            wait_for(lambda: len(lines(journal)) >= count or not process.is_alive())  # noqa: B023
            time.sleep(generator.uniform(0, 0.03))
        under_way.add(len(lines(journal)) - 1)
    record = json.loads(run(path).stdout)

    def exp_sum(x):
        return math.exp(sum(x.tolist()))

    unbroken = hbq.integrate(exp_sum, [0, 0], [1, 2], budget=32, method="paper", vectorized=False)
    assert (record["estimate"], record["std"]) == (float(unbroken.mean), float(unbroken.std))
    # Only a point whose program a kill orphaned, before its value was read, may have run again.
    runs = Counter(lines(tmp_path / "finished"))
    counts = [runs[" ".join(map(repr, x))] for x in unbroken.X.tolist()]
    assert {place for place, count in enumerate(counts) if count != 1} <= under_way
    assert 32 <= runs.total() <= 32 + 5


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
        memory_limit=None,
        silence_logs=50,
    ) as cluster:
        yield cluster


@posix_only
def test_a_dask_worker_killed_in_mid_run_changes_nothing(cluster, tmp_path):
    options = {"budget": 24, "batch_size": 8, "method": "bq", "vectorized": False}
    expected = hbq.integrate(lambda x: x.sum().exp(), [0, 0], [1, 2], **options)
    fatal, marker = expected.X[11].tolist(), tmp_path / "killed"

    def f(x):
        if x.tolist() == fatal and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x.sum().exp()

    with cluster.get_client() as client:
        result = hbq.integrate(f, [0, 0], [1, 2], executor=client.get_executor(), **options)
        with pytest.raises(hbq.IntegrandError, match="ZeroDivisionError"):
            hbq.integrate(lambda x: 1 / 0, 0, 1, budget=2, executor=client)
    assert marker.exists()
    assert torch.equal(result.Y, expected.Y)
    assert result.mean == expected.mean


def test_on_dask_a_slow_call_does_not_hold_up_the_other_worker(cluster, tmp_path):
    slow = float(hbq.Integrator(0, 1).ask(1))

    def f(x):
        (tmp_path / repr(float(x))).touch()
        if float(x) == slow:  # waits for more calls than a first batch has
            wait_for(lambda: len(list(tmp_path.iterdir())) >= 15)
        return x.exp()

    with cluster.get_client() as client:
        client.wait_for_workers(2)
        result = hbq.integrate(f, 0, 1, budget=16, executor=client, asynchronous=True)
    assert result.X[:, 0].tolist().index(slow) > 8
    assert float(result.mean) == pytest.approx(math.e - 1, rel=1e-6)


def test_a_config_sends_its_function_to_a_dask_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "remote.py").write_text(
        f"import os\ndef f(x):\n    assert os.getpid() != {os.getpid()}\n    return x.sum(-1).exp()"
    )
    top = f'budget = 20\nmethod = "bq"\ndask = "{cluster.scheduler_address}"'
    outcome = run(config(tmp_path, f'{top}\n[integrand]\nfunction = "remote.py:f"\n{LIMITS}'))
    assert json.loads(outcome.stdout)["estimate"] == pytest.approx(EXP_SUM, rel=0.02)


def serve(listener):
    import umbridge
    from aiohttp import web

    class Model(umbridge.Model):
        def get_input_sizes(self, config):
            return [1, 1]

        def get_output_sizes(self, config):
            return [1]

        def supports_evaluate(self):
            return True

        def __call__(self, parameters, config):
            (a,), (b,) = parameters
            time.sleep(config.get("sleep", 0))
            if "answer" in config:
                return [[float(config["answer"])]]
            return [[config["scale"] * a * math.exp(b)]]

    # Left alone, the library would listen on every interface.
    run_app = web.run_app
    web.run_app = lambda application, port: run_app(application, sock=listener, print=None)
    umbridge.serve_models([Model("forward")])


@pytest.fixture(scope="module")
def model_table():
    pytest.importorskip("umbridge")
    with socket.create_server(("127.0.0.1", 0)) as listener, pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        with child(serve, listener):
            listener.close()
            yield f'[integrand.umbridge]\nurl = "{url}"'


def test_a_umbridge_model_is_integrated(model_table, tmp_path):
    top = f'budget = 20\nmethod = "bq"\nworkers = 2\n[integrand]\n{LIMITS}'
    outcome = run(config(tmp_path, f"{top}\n{model_table}\nconfig = {{ scale = 4 }}"))
    assert json.loads(outcome.stdout)["estimate"] == pytest.approx(2 * (math.e**2 - 1), rel=0.02)


def test_a_umbridge_model_may_answer_with_infinity_or_nan(model_table):
    def answer(text):
        return hbq.UMBridgeModel(model_table.split('"')[1], config={"answer": text})([0, 0])[0]

    assert (answer("-inf"), answer("inf"), answer("-1e300")) == (-math.inf, math.inf, -1e300)
    assert math.isnan(answer("nan"))


def test_a_umbridge_time_out_is_a_failure_but_a_lost_server_ends_the_run(model_table):
    url = model_table.split('"')[1]
    model = hbq.UMBridgeModel(url, config={"sleep": 1, "answer": 1}, timeout=PATIENCE)
    model._timeout = 0.05  # only now, since a busy machine may take longer over the greeting
    result = hbq.integrate(model, [0, 0], [1, 1], budget=1, on_failure="missing")
    assert result.failure_causes == (f"SimulatorError: {url} took longer than 0.05 s",)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        model._url, model._timeout = f"http://127.0.0.1:{deaf.getsockname()[1]}", PATIENCE
        with pytest.raises(hbq.IntegrandError, match="gave no value"):
            hbq.integrate(model, [0, 0], [1, 1], on_failure="missing")


@pytest.mark.parametrize(
    ("limits", "extra", "code", "message"),
    [
        (LIMITS, 'model = "backward"', 2, "['forward']"),
        ("lower = 0\nupper = 1", "", 2, "takes 2 inputs, but the limits have 1"),
        (LIMITS, "", 1, "gave no value"),
    ],
)
def test_a_umbridge_mistake_is_one_message(model_table, tmp_path, limits, extra, code, message):
    outcome = run(config(tmp_path, f"[integrand]\n{limits}\n{model_table}\n{extra}"))
    assert outcome.exit_code == code
    assert message in outcome.stderr


@pytest.mark.parametrize(
    ("module", "extra", "text"),
    [
        ("umbridge", "umbridge", f'[integrand]\n{LIMITS}\numbridge.url = "unused"'),
        ("distributed", "dask", f'dask = "unused"\n[integrand]\n{LIMITS}\ncommand = ["unused"]'),
    ],
)
def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch, module, extra, text):
    monkeypatch.setitem(sys.modules, module, None)
    outcome = run(config(tmp_path, text))
    assert outcome.exit_code == 2
    assert f'pip install ".[{extra}]"' in outcome.stderr
    assert f"pip install {module}" in outcome.stderr
