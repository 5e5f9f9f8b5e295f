import csv
import io
import json
import math

import openpyxl
import pytest
from typer.testing import CliRunner

from torch_hbq.cli import app

CONFIG = 'budget = 24\nmethod = "bq"\n[integrand]\nlower = [0, 0]\nupper = [1, 2]\n'
NAMED = CONFIG + 'names = ["length", "angle"]\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run.toml").write_text(NAMED)
    return tmp_path


def command(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def ask(options=""):
    return list(csv.DictReader(io.StringIO(command(f"ask run.toml {options}").stdout)))


def value(row):
    return float(row["length"]) * math.exp(float(row["angle"]))


def tell(folder, rows, options=""):
    lines = [f"{r['id']},{r['length']},{r['angle']},{r['value'] or value(r)}" for r in rows]
    (folder / "done.csv").write_text("\n".join(["id,length,angle,value", *lines]))
    return command(f"tell run.toml done.csv --json {options}")


def assert_refused(outcome, message):
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert outcome.stderr.startswith("error: ")
    assert message in outcome.stderr


def test_asking_and_telling_until_no_points_are_left_gives_the_integral(folder):
    (folder / "run.toml").write_text(NAMED.replace('"bq"', '"default"'))
    while rows := ask("-n 12"):
        record = json.loads(tell(folder, rows[::-1]).stdout)
    assert record["estimate"] == pytest.approx((math.e**2 - 1) / 2, rel=1e-2)
    assert record["evaluations"] <= 24
    assert command("ask run.toml").exit_code == 3


def test_points_stay_pending_between_calls_until_they_are_told(folder):
    first, second = ask("-n 10"), ask("-n 20")
    assert [row["id"] for row in first + second] == [str(k) for k in range(1, 25)]
    assert len({row["length"] for row in first + second}) == 24
    assert "rest of the budget is pending" in command("ask run.toml").stderr
    own = {"id": "", "length": "0.5", "angle": "1", "value": ""}
    assert "15 recorded, 0 known already, 10 pending" in tell(folder, [*second, own]).stderr
    assert "1 recorded, 14 known already, 9 pending" in tell(folder, [*second, first[0]]).stderr
    assert ask("--pending") == first[1:]


@pytest.mark.parametrize("with_id", [True, False])
def test_a_file_that_went_through_a_spreadsheet_records_the_same(folder, with_id):
    rows = ask("-n 12")
    journal = folder / "run.journal"
    asked = journal.read_bytes()
    clean, expected = tell(folder, rows).stdout, journal.read_bytes()
    journal.write_bytes(asked)
    lines = ["Messreihe März;;", "", "VALUE;Angle;Length" + ";ID" * with_id]
    for row in rows:
        cells = [repr(value(row)), *(f"{float(row[key]):.4f}" for key in ("angle", "length"))]
        lines.append(";".join(cells + [row["id"]] * with_id).replace(".", ","))
    (folder / "saved.csv").write_bytes("\r\n".join([*lines, ";;"]).encode("cp1252"))
    assert command("tell run.toml saved.csv --json").stdout == clean
    assert journal.read_bytes() == expected
    assert "0 recorded, 12 known already" in command("tell run.toml saved.csv").stderr


def test_a_refused_file_records_nothing_and_empty_rows_can_be_skipped(folder):
    rows = ask("-n 4")
    tell(folder, rows[:1])
    before = (folder / "run.journal").read_bytes()
    unfinished = [rows[1], {**rows[2], "value": " "}]
    assert_refused(tell(folder, unfinished), "done.csv: row 3: the cell for 'value' is empty")
    assert_refused(tell(folder, [rows[1], {**rows[0], "value": "99"}]), "row 3: the point")
    outside = {"id": "", "length": "1.5", "angle": "1", "value": ""}
    assert_refused(tell(folder, [rows[1], outside]), "row 3: 1.5 lies outside the limits")
    assert (folder / "run.journal").read_bytes() == before
    assert (
        "1 recorded, 0 known already, 2 pending" in tell(folder, unfinished, "--skip-empty").stderr
    )


def test_several_outputs_and_their_noise_reach_the_journal(folder):
    (folder / "run.toml").write_text(CONFIG + 'outputs = ["lift", "drag"]')
    assert list(ask("-n 1")[0]) == ["id", "x1", "x2", "lift", "drag"]
    (folder / "own.csv").write_text("drag,lift,noise,x1,x2\n2,1,0.5,0.1,0.1\n4,3,0.25,0.1,0.1")
    assert len(json.loads(command("tell run.toml own.csv --as-written --json").stdout)["std"]) == 2
    last = (folder / "run.journal").read_text().splitlines()[-1]
    assert json.loads(last) == {"x": [0.1, 0.1], "y": [3, 4], "noise": 0.25}


def test_ask_never_overwrites_a_file(folder):
    assert command("ask run.toml -n 2 -o points.csv").exit_code == 0
    written = (folder / "points.csv").read_text()
    assert_refused(command("ask run.toml -o points.csv"), "points.csv exists")
    assert (
        (folder / "points.csv").read_text() == written == command("ask run.toml --pending").stdout
    )


def test_points_go_out_and_come_back_in_a_workbook(folder):
    assert_refused(command("ask run.toml -o points.ods"), "end the name in .xlsx or .csv")
    assert command("ask run.toml -n 3 -o points.xlsx").exit_code == 0
    book = openpyxl.load_workbook("points.xlsx")
    asked = [[float(cell) for cell in list(row.values())[:3]] for row in ask("--pending")]
    assert [list(row[:3]) for row in book.active.values][1:] == asked
    for row, cells in enumerate([["value", "hours"], [1, 0.5], [2, 0.7], [4, 0.6]], start=1):
        book.active[f"D{row}"], book.active[f"E{row}"] = cells
    book.active.append(["Total", None, None, "=SUM(D2:D4)"])
    book.save("points.xlsx")
    notes = command("tell run.toml points.xlsx").stderr.splitlines()
    assert [note.rpartition(": ")[2] for note in notes] == [
        "'hours'",
        "5",
        "3 recorded, 0 known already, 0 pending",
    ]


def test_a_journal_for_other_limits_is_one_message(folder):
    ask()
    (folder / "run.toml").write_text(NAMED.replace("[1, 2]", "[1, 3]"))
    assert_refused(command("ask run.toml"), "the journal run.journal holds values between")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CONFIG, "give a function, a command or umbridge"),
        (CONFIG + 'command = "./solver {x1}"', "integrand.command: should be a list"),
        (CONFIG + 'command = ["a"]\nfunction = "a.py:f"', "only one of"),
        (CONFIG + 'command = ["a", "{x1}", "{x3}"]', "integrand.command: the command has {x3}"),
        (CONFIG + "timeout = 5", "timeout applies only to a command"),
        (CONFIG + 'names = ["a"]', "1 names for 2 axes"),
        (CONFIG + 'names = ["a", "A"]', "need different names"),
        (CONFIG + 'names = ["a", "ID"]', "reserved"),
        (CONFIG + 'umbridge = { ulr = "a" }', "did you mean 'url'?"),
        ('noise = "auto"\n' + CONFIG, 'noise: should be a standard deviation or "fit"'),
        ('workers = 2\ndask = "a"\n' + CONFIG, "not both"),
    ],
)
def test_keys_that_do_not_fit_are_named(folder, text, message):
    (folder / "run.toml").write_text(text)
    assert_refused(command("run run.toml"), message)


def write_sine(folder, header="t,value", extra=""):
    rows = [f"{t:.5f},{math.sin(t)}" for t in (math.pi * k / 16 for k in range(17))]
    (folder / "sine.csv").write_text("\n".join([header, *rows, extra]))


def test_estimate_integrates_a_table_over_the_given_limits_or_its_own_range(folder):
    write_sine(folder)
    outcome = command("estimate sine.csv --json --method bq")
    assert json.loads(outcome.stdout)["estimate"] == pytest.approx(2, rel=1e-3)
    assert "integrating value over t=0.0:3.14159" in outcome.stderr
    outcome = command("estimate sine.csv --axis T=3.141588:0 --json")
    assert json.loads(outcome.stdout)["estimate"] == pytest.approx(-2, rel=1e-3)
    assert outcome.stderr == ""


def test_estimate_takes_repeats_that_disagree_only_with_noise(folder):
    write_sine(folder, extra="0,0.01")
    assert_refused(
        command("estimate sine.csv --axis t=0:3.2"), "row 19: the point is that of row 2"
    )
    outcome = command("estimate sine.csv --noise 0.01 --json --method bq")
    assert json.loads(outcome.stdout)["estimate"] == pytest.approx(2, rel=2e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--axis t=0:3", "sine.csv: row 18: 3.14159 lies outside the limits"),
        ("--axis t=0", "--axis should look like"),
        ("--axis s=0:4", "no column is named 's'"),
        ("--axis t=0:4 --noise much", "--noise should be"),
        ("--axis t=0:4 --method best", "method must be one of"),
        ("--axis t=0:4 --value t", "need different names"),
    ],
)
def test_a_mistake_in_estimate_is_one_message(folder, options, message):
    write_sine(folder)
    assert_refused(command(f"estimate sine.csv {options}"), message)
