"""Failed evaluations, abandoned points, interruptions and ``status`` on the command line."""

import csv
import io
import json
import math
import os
import shutil
import signal
import socket
import sys
from pathlib import Path

import openpyxl
import pytest

import torch_hbq as hbq
from tests import processes
from tests.cli.test_cli_tables import ask, assert_refused, command
from tests.processes import child, lines, posix_only, wait_for
from torch_hbq.evaluation.lock import locked

LIMITS = '[integrand]\nnames = ["t"]\nlower = 0\nupper = 2\n'
EXACT = math.e**2 - 1
# It fails at one point in eight, and while the file "hold" exists it waits before it starts.
SOLVER = """
import math, os, sys, time, zlib
if os.path.exists("hold"):
    open(f"held-{os.getpid()}", "w").close()
while os.path.exists("hold"):
    time.sleep(0.01)
with open("finished", "a") as log:
    log.write(sys.argv[1] + "\\n")
if zlib.crc32(sys.argv[1].encode()) % 8 == 0:
    sys.exit("=diverged")
print(math.exp(float(sys.argv[1])))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def configure(top="", table=LIMITS, budget=12):
    Path("run.toml").write_text(f'budget = {budget}\nmethod = "bq"\n{top}\n{table}')


def with_solver(top, budget=32, *more):
    Path("solver.py").write_text(SOLVER)
    arguments = json.dumps([sys.executable, "-S", "solver.py", "{t}", *more])
    configure(f'checkpoint = "j"\n{top}', f"{LIMITS}command = {arguments}", budget)


def with_function(body, top="", table=LIMITS, budget=12):
    Path("model.py").write_text(f"import pathlib, time\ndef f(x):\n    {body}")
    configure(top, f'{table}function = "model.py:f"', budget)


def tell(rows, cells, options=""):
    """Tell exp(t) at ``rows``, but ``cells`` in the first of them."""
    values = [*cells, *(math.exp(float(row["t"])) for row in rows[len(cells) :])]
    text = [f"{row['id']},{row['t']},{value}" for row, value in zip(rows, values, strict=True)]
    Path("done.csv").write_text("\n".join(["id,t,value", *text]))
    return command(f"tell run.toml done.csv --json {options}")


def record_of(line):
    return json.loads(command(f"{line} --json").stdout)


def test_failures_in_a_table_are_recorded_once_and_use_up_the_budget():
    configure()
    rows, cells = ask("-n 12"), ["#N/A", "", "NaN"]
    assert_refused(tell(rows, cells), 'set on_failure to "missing" or "zero"')
    configure('on_failure = "missing"')
    outcome = tell(rows, cells)
    record = json.loads(outcome.stdout)
    assert "9 recorded, 3 failed, 0 known already, 0 pending" in outcome.stderr
    assert record["estimate"] == pytest.approx(EXACT, rel=0.02)
    assert [each["x"] for each in record["failed"]] == [[float(row["t"])] for row in rows[:3]]
    assert "#N/A" in record["failed"][0]["cause"]
    assert "0 recorded, 12 known already" in tell(rows, cells).stderr
    assert command("ask run.toml").exit_code == 3
    assert record_of("status run.toml").items() >= record.items()


@pytest.mark.parametrize("policy", ["missing", "zero"])
def test_a_late_value_replaces_a_failure_and_a_skipped_row_stays_pending(policy):
    configure(f'on_failure = "{policy}"')
    rows = ask("-n 12")
    assert "1 failed, 0 known already, 1 pending" in tell(rows, ["NaN", ""], "--skip-empty").stderr
    for record in (json.loads(tell(rows, []).stdout), record_of("status run.toml")):
        assert (record["evaluations"], record.get("failed", [])) == (12, [])
        assert record["estimate"] == pytest.approx(EXACT, rel=0.02)


def test_estimate_bridges_failures_or_counts_them_as_zero():
    times = [k / 20 for k in range(41)]
    rows = [f"{t},{t * (1.5 - t) if t <= 1.5 else '#NUM!'}" for t in times]
    Path("runs.csv").write_text("\n".join(["t,value", *rows]))
    assert_refused(command("estimate runs.csv"), "row 33: '#NUM!'")
    zero = record_of("estimate runs.csv --on-failure zero --method bq")
    assert zero["estimate"] == pytest.approx(1.5**3 / 6, rel=0.01)
    configure('on_failure = "missing"')
    missing = record_of("estimate runs.csv --inputs run.toml")
    assert (missing["evaluations"], len(missing["failed"])) == (31, 10)
    assert missing["failed_share"] == pytest.approx(0.25, abs=0.05)


def test_an_abandoned_point_returns_its_share_of_the_budget():
    configure(budget=4)
    rows = ask("-n 4")
    assert_refused(command("abandon run.toml 2 9"), "id 9 is pending; the pending ids are 1, 2, 3")
    assert_refused(command("abandon run.toml"), "either the ids of the points, or --all")
    assert command("abandon run.toml 2 4").stderr == "2 abandoned, 2 pending\n"
    assert ask("--pending") == rows[::2]
    again = ask("-n 4")
    assert [row["id"] for row in again] == ["5", "6"]
    assert ask("--pending") == rows[::2] + again
    assert "1 recorded" in tell(rows[1:2], []).stderr
    command("abandon run.toml --all")
    assert record_of("status run.toml")["pending"] == 0


def test_a_run_without_any_value_can_be_looked_at():
    configure('on_failure = "missing"')
    rows = ask("-n 2")
    assert "0 of 12 evaluations made, 2 pending" in command("status run.journal").stdout
    assert json.loads(tell(rows, ["NaN", "NaN"]).stdout)["estimate"] is None
    assert "the table has NaN" in command("status run.toml --export all.csv").stdout
    assert len(lines(Path("all.csv"))) == 3


def test_a_run_in_which_everything_fails_says_so_and_has_its_exit_code():
    with_function("raise ValueError('no licence')", 'on_failure = "missing"', budget=200)
    outcome = command("run run.toml --json --sensitivity")
    record = json.loads(outcome.stdout)
    assert (outcome.exit_code, record["status"], record["estimate"]) == (1, "failed", None)
    assert len(record["failed"]) < 100
    assert "no licence" in outcome.stderr


def test_status_reports_and_exports_a_journal_that_is_in_use():
    with_solver('on_failure = "missing"\nworkers = 2')
    assert_refused(command("status run.toml"), "there is no journal j yet")
    record = record_of("run run.toml")
    assert record["failed"]
    content = Path("j").read_bytes()
    with locked(Path("j").resolve()):
        for source in ("run.toml", "j"):
            shown = record_of(f"status {source}")
            assert shown.items() >= (record | {"spent": 32, "budget": 32, "pending": 0}).items()
        text = command("status j --export all.xlsx").stdout
    assert "32 of 32 evaluations made" in text
    assert "=diverged" in text
    assert Path("j").read_bytes() == content
    header, *rows = openpyxl.load_workbook("all.xlsx").active.values
    assert header == ("t", "value", "failure")
    assert sorted(row[0] for row in rows) == sorted(map(float, lines(Path("finished"))))
    assert all("=diverged" in cause if cause else y == math.exp(t) for t, y, cause in rows)
    again = record_of("estimate all.xlsx --inputs run.toml")
    assert again["estimate"] == pytest.approx(EXACT, rel=0.01)
    assert_refused(command("status j --export all.xlsx"), "all.xlsx exists")

    with_solver('on_failure = "missing"\nworkers = 2', 32, "--finer")
    warning = command("run run.toml").stderr
    assert warning.startswith("warning: the journal j holds")
    assert "--finer" in warning


def test_the_time_out_applies_to_a_server():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"http://127.0.0.1:{mute.getsockname()[1]}"
        configure(table=f'{LIMITS}umbridge.url = "{url}"\ntimeout = 0.2')
        assert_refused(command("run run.toml"), "timeout=0.2")


@pytest.mark.parametrize(("more", "whole"), [("", True), (", truncate = [-9, 9]", False)])
def test_a_journal_alone_serves_if_it_holds_its_distribution(more, whole):
    table = f'[integrand]\ndistribution = [{{ type = "Normal", loc = 0, scale = 2{more} }}]\n'
    with_function("return x[:, 0]", 'checkpoint = "j"', table)
    record = record_of("run run.toml")
    assert record_of("status run.toml").items() >= record.items()
    if whole:
        assert record_of("status j")["estimate"] == hbq.load("j").mean.item() == record["estimate"]
    else:
        assert_refused(command("status j"), "give the run's config instead")


def test_status_reads_the_journals_of_the_first_release():
    shutil.copytree(Path(__file__).parents[1] / "fixtures/releases/0.1.0", "old")
    records = list(map(json.loads, lines(Path("old/ask_tell.journal"))[1:]))
    values = [record["y"][0] for record in records if "y" in record]
    for source in ("toml", "journal"):
        shown = record_of(f"status old/ask_tell.{source} --export {source}.csv")
        assert (shown["spent"], shown["pending"]) == (len(values), len(records) - 2 * len(values))
        exported = csv.DictReader(io.StringIO(Path(f"{source}.csv").read_text()))
        assert [float(row["value"]) for row in exported] == values


def test_a_complex_integral_is_reported_as_its_two_parts():
    with_function("return (1j * x[:, 0]).exp()", 'checkpoint = "j"')
    record = record_of("run run.toml")
    assert record["complex"]
    assert record["estimate"] == pytest.approx([math.sin(2), 1 - math.cos(2)], rel=0.01)
    assert "imaginary" in command("status j --export all.csv").stdout
    assert lines(Path("all.csv"))[0] == "t,value.real,value.imag"


def in_a_terminal(folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with open(folder / "stderr", "w", buffering=1) as sys.stderr:
        processes.command_line("run", folder / "run.toml")


@posix_only
@pytest.mark.parametrize("mode", ["", "asynchronous = true"])
def test_a_failing_command_survives_sigterm_and_ctrl_c(folder, mode):
    for budget, number in [(8, signal.SIGTERM), (20, signal.SIGINT)]:
        with_solver(f'on_failure = "missing"\nworkers = 2\n{mode}', budget)
        command("run run.toml")
        with_solver(f'on_failure = "missing"\nworkers = 2\n{mode}', 32)
        Path("hold").touch()
        with child(in_a_terminal, folder) as process:
            wait_for(lambda: len(list(folder.glob("held-*"))) == 2)
            os.kill(process.pid, number)
            if number == signal.SIGINT:
                wait_for(lambda: "waiting" in Path("stderr").read_text())
                Path("hold").unlink()
            process.join(processes.PATIENCE)
            assert process.exitcode == 128 + number
        assert "run again to resume" in Path("stderr").read_text()
        assert record_of("status j")["spent"] == budget + 2 * (number == signal.SIGINT)
        for path in [*folder.glob("held-*"), *folder.glob("hold")]:
            path.unlink()
    record, finished = record_of("run run.toml"), lines(Path("finished"))
    assert len(set(finished)) == len(finished) == 32
    assert record["evaluations"] + len(record["failed"]) == 32
    assert record["estimate"] == pytest.approx(EXACT, rel=1e-3)


@posix_only
def test_sigterm_does_not_wait_for_a_function_in_a_thread(folder):
    body = f"pathlib.Path({str(folder / 'started')!r}).touch(); time.sleep(600)"
    with_function(body, "workers = 2")
    with child(in_a_terminal, folder) as process:
        wait_for(Path("started").exists)
        process.terminate()
        process.join(processes.PATIENCE)
        assert process.exitcode == 143
