"""What was written against a release still works: its names, commands, configs and journals.

Each folder in ``fixtures/releases`` was written by that release's own code, and is never edited.
That of 0.1.0 comes from commit d86e47a. To add the next release's record, run this in the
project's root, with the release's commit and version:

    release=$(mktemp -d) && git archive COMMIT | tar -x -C "$release"
    PYTHONPATH="$release" .venv/bin/python tests/release_record.py tests/fixtures/releases/VERSION

Commit the new folder, and these tests find it. A later release may choose other points, so they
ask neither that a journal is retraced nor that an estimate keeps its digits.
"""

import json
import math
import shutil
from functools import reduce
from pathlib import Path

import pytest

import torch_hbq as hbq
from tests.release_record import (
    RUNS,
    arguments,
    ask,
    command_line,
    config_keys,
    members,
    roots,
    tell,
)

RELEASES = sorted((Path(__file__).parent / "fixtures" / "releases").glob("*/"))
each_run = pytest.mark.parametrize("name", RUNS)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A copy of a release's record, which a test may extend."""
    return shutil.copytree(request.param, tmp_path / "release")


def lines(path):
    return path.read_text().splitlines()


def evaluations(journal):
    """The sorted points and values in a journal, read without the package."""
    records = map(json.loads, lines(journal)[1:])
    return sorted((tuple(r["x"]), float(r["y"][0])) for r in records if "y" in r)


def used(result):
    return sorted(zip(map(tuple, result.X.tolist()), result.Y.flatten().tolist(), strict=True))


def broken(promise):
    """How today's package breaks the promise of one name, or None if it keeps it."""
    path, _, name = promise["name"].rpartition(".")
    if path in roots():
        owner = roots()[path]
    else:
        owner = reduce(lambda thing, step: getattr(thing, step, None), path.split(".")[1:], hbq)
    if name not in getattr(owner, "__all__", members(owner)):
        return "is gone"
    if "positional" not in promise:
        return None
    now, positional = arguments(getattr(owner, name)), promise["positional"]
    if now["positional"][: len(positional)] != positional:
        return f"takes {now['positional']} in place of {positional}"
    if lost := set(promise["keyword_only"]) - {*now["positional"], *now["keyword_only"]}:
        return f"no longer takes {sorted(lost)}"
    if new := set(now["required"]) - set(promise["required"]):
        return f"now requires {sorted(new)}"
    return None


def test_the_first_release_is_on_record():
    assert "0.1.0" in [folder.name for folder in RELEASES]


def test_every_public_name_and_argument_is_still_there(release):
    promises = map(json.loads, lines(release / "python.jsonl"))
    assert [f"{each['name']} {how}" for each in promises if (how := broken(each))] == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "torch_hbq.integrate_twice"}, "is gone"),
        ({"name": "torch_hbq.kernels.Absent.name"}, "is gone"),
        ({"name": "result.model.absent"}, "is gone"),
        ({"positional": ["f", "upper", "lower"]}, "in place of"),
        ({"keyword_only": ["patience"]}, "no longer takes"),
        ({"required": ["f"]}, "now requires"),
    ],
)
def test_a_broken_promise_is_noticed(change, words):
    names = ["f", "lower", "upper"]
    kept = {
        "name": "torch_hbq.integrate",
        "positional": names,
        "keyword_only": [],
        "required": names,
    }
    assert broken(kept) is None
    assert words in broken(kept | change)


def test_every_command_and_flag_is_still_there(release):
    assert set(lines(release / "commands.txt")) - set(command_line()) == set()


def test_every_config_key_is_still_there(release):
    assert set(lines(release / "config_keys.txt")) - set(config_keys()) == set()


@each_run
def test_a_journal_opens_whole_and_needs_no_evaluation(release, name):
    (run, _), journal = RUNS[name], release / f"{name}.journal"
    stored, content = evaluations(journal), journal.read_bytes()
    assert any(y == -math.inf for _, y in stored) == (name == "log_evidence")
    result = run(pytest.fail, budget=len(stored), checkpoint=journal)
    assert used(result) == stored
    assert result.mean.isfinite()
    assert journal.read_bytes() == content


@each_run
def test_a_journal_is_extended_without_repeating_an_evaluation(release, name):
    (run, f), journal = RUNS[name], release / f"{name}.journal"
    stored, content, new = evaluations(journal), journal.read_bytes(), []

    def watched(X):
        new.extend(zip(map(tuple, X.tolist()), f(X).tolist(), strict=True))
        return f(X)

    budget = len(stored) + 16
    result = run(watched, budget=budget, checkpoint=journal)
    assert len(stored) < len({x for x, _ in stored + new}) == len(stored + new) <= budget
    assert used(result) == evaluations(journal) == sorted(stored + new)
    assert journal.read_bytes().startswith(content)
    assert used(run(pytest.fail, budget=budget, checkpoint=journal)) == used(result)


def test_ask_and_tell_go_on_from_a_journal_with_pending_points(release):
    config, journal = release / "ask_tell.toml", release / "ask_tell.journal"
    stored, content = dict(evaluations(journal)), journal.read_bytes()
    asked = [tuple(r["x"]) for r in map(json.loads, lines(journal)[1:]) if "y" not in r]
    pending = {key: x for key, x in enumerate(asked, start=1) if x not in stored}
    assert pending
    assert ask(config, "--pending") == pending
    new = ask(config, "--count", 4)
    assert list(new) == list(range(len(asked) + 1, len(asked) + 5))
    assert len({*asked, *new.values()}) == len(asked) + 4
    assert tell(config, pending)["evaluations"] == len(asked)
    assert ask(config, "--pending") == new
    assert tell(config, new)["evaluations"] == len(evaluations(journal)) == len(asked) + 4
    assert journal.read_bytes().startswith(content)
