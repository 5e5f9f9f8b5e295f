import errno
import json
import math
import os
import random
import shutil
import signal
import struct
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_hbq as hbq
from tests import processes
from tests.processes import PATIENCE, child, height, lines, posix_only, wait_for
from torch_hbq.evaluation import journal as journal_module
from torch_hbq.evaluation.journal import Journal
from torch_hbq.evaluation.records import Record, Subject

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version1.journal"
LINE = Subject((0.0,), (2.0,))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


class Counted:
    def __init__(self, f=height, limit=math.inf):
        self.f, self.limit, self.count = f, limit, 0

    def __call__(self, x):
        if self.count >= self.limit:
            raise KeyboardInterrupt
        self.count += 1
        return self.f(x)


def integrate(f, path, budget=30, **options):
    return hbq.integrate(
        f, [0, 0], [1, 1], budget=budget, vectorized=False, checkpoint=path, **options
    )


def assert_same(result, expected):
    assert torch.equal(result.X, expected.X)
    assert torch.equal(result.Y, expected.Y)
    assert (result.mean.tolist(), result.std.tolist(), result.status) == (
        expected.mean.tolist(),
        expected.std.tolist(),
        expected.status,
    )


def read(path, subject):
    with Journal(path, subject) as journal:
        return journal.records


def bits(record):
    numbers = [*record.x, *(record.y or ()), *([] if record.noise is None else [record.noise])]
    return struct.pack(f"{len(numbers)}d", *numbers), record.dtype, record.stage


@st.composite
def journals(draw):
    dim, outputs, logarithmic = (
        draw(st.integers(1, 3)),
        draw(st.integers(1, 3)),
        draw(st.booleans()),
    )
    finite = st.floats(allow_nan=False, allow_infinity=False)
    limits = st.tuples(*[st.floats(allow_nan=False)] * dim)
    subject = Subject(draw(limits), draw(limits), logarithmic, draw(st.none() | st.text()))
    value = finite | st.just(-math.inf) if logarithmic else finite
    record = st.builds(
        Record,
        st.tuples(*[finite] * dim),
        st.none() | st.tuples(*[value] * outputs),
        st.none() | finite.map(abs),
        st.sampled_from(["float64", "float32"]),
        st.integers(0, 3),
    )
    return subject, draw(st.lists(record, min_size=1, max_size=5))


@seeded
@given(journals())
def test_records_read_back_bit_for_bit_from_strict_json(content):
    subject, records = content
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "j")
        with Journal(path, subject) as journal:
            journal.append(records)
        assert list(map(bits, read(path, subject))) == list(map(bits, records))
        for line in lines(path):
            json.loads(line, parse_constant=pytest.fail)


@seeded
@given(journals(), st.floats(0, 1), st.sampled_from([b"", b"\0" * 9]))
def test_a_journal_cut_anywhere_keeps_its_whole_lines_and_goes_on(content, share, filler):
    subject, records = content
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "j")
        with Journal(path, subject) as journal:
            journal.append(records)
        whole = path.read_bytes()
        cut = round(share * len(whole))
        path.write_bytes(whole[:cut] + filler)
        # A record lacks nothing if only its line feed is missing.
        kept = max(whole[: cut + 1].count(b"\n") - 1, 0)
        with Journal(path, subject) as journal:
            assert journal.records == records[:kept]
            journal.append(records[kept:])
        assert read(path, subject) == records


def test_every_cut_of_the_fixture_is_survived(tmp_path):
    whole, path = FIXTURE.read_bytes(), tmp_path / "j"
    for cut in range(len(whole)):
        for filler in (b"", b"\0\0"):
            path.write_bytes(whole[:cut] + filler)
            assert len(read(path, LINE)) == max(whole[: cut + 1].count(b"\n") - 1, 0)


def test_a_version_1_journal_is_used_in_full(tmp_path):
    path = Path(shutil.copy(FIXTURE, tmp_path))
    with Journal(path, LINE) as journal:
        assert journal.pending == [(1.0,)]
        assert journal.evaluations[-1] == Record((1.875,), (6.5208,), noise=0.001, stage=1)
    result = hbq.integrate(pytest.fail, 0, 2, budget=8, checkpoint=path)
    assert sorted(result.X[:, 0].tolist()) == [0.125 + 0.25 * k for k in range(8)]
    assert torch.allclose(result.Y, result.X[:, 0].exp())
    assert path.read_bytes() == FIXTURE.read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"upper": [2.0]', b'"upper": [3.0]', r"limits \[0.0\] and \[3.0\], but this run"),
        (b'"version": 1', b'"version": 2', "version 2, newer"),
        (b'"logarithmic": false', b'"logarithmic": true', "holds logarithms"),
        (b"null", b'"Normal(0, 1)"', r"under Normal\(0, 1\)"),
        (b'{"format"', b"x,value\n{", "some other kind of file"),
        (b'{"x": [0.375]', b'{"x": [0.3', "line 3: it is not a JSON object"),
        (b'{"x": [0.375]', b'{"x": [0.375, 1]', 'line 3: "x" must hold 1'),
        (b"[6.5208]", b"[6.5208, 1]", "line 11: it has 2 values"),
        (b"[6.5208]", b'["-inf"]', "line 11"),
        (b"[6.5208]", b"[NaN]", "line 11"),
        (b"float32", b"complex64", "line 10"),
    ],
)
def test_a_journal_that_does_not_fit_is_refused_by_name_and_untouched(tmp_path, old, new, message):
    path = tmp_path / "precious.journal"
    content = FIXTURE.read_bytes().replace(old, new) + b'{"x": [0.'
    path.write_bytes(content)
    with pytest.raises(hbq.JournalError, match=rf"precious\.journal .*{message}"):
        hbq.integrate(pytest.fail, 0, 2, checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("ending", [b"\r\n", b"\r"])
def test_other_line_ends_lose_no_record(tmp_path, ending):
    (tmp_path / "j").write_bytes(FIXTURE.read_bytes().replace(b"\n", ending))
    assert len(read(tmp_path / "j", LINE)) == len(lines(FIXTURE)) - 1


def test_a_folder_or_an_oversized_file_is_refused(tmp_path, monkeypatch):
    with pytest.raises(hbq.JournalError, match="not a regular file"):
        Journal(tmp_path, LINE)
    monkeypatch.setattr(journal_module, "MAX_BYTES", 100)
    with pytest.raises(hbq.JournalError, match="larger than the limit"):
        Journal(shutil.copy(FIXTURE, tmp_path), LINE)


@pytest.fixture(scope="module")
def unbroken():
    return integrate(height, None)


def test_an_interrupted_run_ends_as_the_unbroken_one_with_no_repeat(tmp_path, unbroken):
    f = Counted()
    for f.limit in (1, 11, 27):
        with pytest.raises(KeyboardInterrupt):
            integrate(f, tmp_path / "j")
    f.limit = math.inf
    assert_same(integrate(f, tmp_path / "j"), unbroken)
    assert f.count == unbroken.num_evaluations


def test_a_larger_budget_extends_a_run_and_the_extension_resumes_exactly(tmp_path):
    f = Counted()
    first = integrate(f, tmp_path / "a", budget=12, method="bq", seed=1)
    shutil.copy(tmp_path / "a", tmp_path / "b")
    extended = integrate(f, tmp_path / "a", method="paper")
    assert f.count == extended.num_evaluations == len(extended.X.unique(dim=0)) == 30
    assert torch.equal(extended.X[:12], first.X)

    f = Counted(limit=15)
    with pytest.raises(KeyboardInterrupt):
        integrate(f, tmp_path / "b", method="paper")
    f.limit = 18
    assert_same(integrate(f, tmp_path / "b", method="paper"), extended)
    assert_same(integrate(f, tmp_path / "b", method="paper"), extended)
    assert integrate(f, tmp_path / "b", budget=5, method="bq").num_evaluations == 30


def test_float32_and_several_outputs_resume_exactly(tmp_path):
    def run(f):
        options = {"budget": 12, "method": "bq", "dtype": torch.float32}
        return hbq.integrate(f, 0.1, 0.7, checkpoint=tmp_path / "j", **options)

    first = run(lambda x: torch.cat([x.exp(), x.sin()], -1))
    assert_same(run(pytest.fail), first)


def test_logarithms_may_be_minus_infinity_and_belong_to_their_distribution(tmp_path):
    def run(f, distribution):
        return hbq.log_evidence(f, distribution, budget=8, method="bq", checkpoint=tmp_path / "j")

    first = run(lambda x: torch.where(x < 0.5, x, -math.inf), torch.distributions.Uniform(0, 1))
    assert first.Y.isinf().any()
    assert_same(run(pytest.fail, torch.distributions.Uniform(0, 1)), first)
    with pytest.raises(hbq.JournalError, match="Beta"):
        run(pytest.fail, torch.distributions.Beta(2, 2))


def test_a_failed_run_resumes_after_the_integrand_is_mended(tmp_path):
    options = {"budget": 16, "method": "bq", "checkpoint": tmp_path / "j"}
    with pytest.raises(hbq.IntegrandError) as caught:
        hbq.integrate(lambda x: torch.where(x > 0.7, math.nan, x), 0, 1, **options)
    seen = []
    hbq.integrate(lambda x: seen.extend(x.tolist()) or x, 0, 1, **options)
    assert len(seen) == 16 - caught.value.result.num_evaluations < 16


def test_a_gradient_that_misses_the_journals_values_is_warned_of(tmp_path):
    scale = torch.ones((), requires_grad=True)
    integrate(lambda x: scale * height(x), tmp_path / "j", budget=4, method="bq")
    with pytest.warns(UserWarning, match="carry no gradient"):
        integrate(lambda x: scale * height(x), tmp_path / "j", budget=8, method="bq")


@posix_only
def test_kills_at_random_moments_lose_only_the_call_under_way(tmp_path, unbroken):
    generator, calls, under_way = random.Random(0), tmp_path / "calls", Counter()
    for count in sorted(generator.sample(range(1, 28), 5)):
        with child(processes.logged_run, tmp_path, 30) as process:
            wait_for(lambda: len(lines(calls)) >= count or not process.is_alive())  # noqa: B023
            time.sleep(generator.uniform(0, 0.008))
        under_way[lines(calls)[-1]] += 1
    resumed = []
    result = integrate(lambda x: resumed.append(str(x.tolist())) or height(x), tmp_path / "j")
    assert_same(result, unbroken)
    for point, count in Counter(lines(calls) + resumed).items():
        assert count <= 1 + under_way[point]


@posix_only
def test_a_journal_in_use_is_refused_and_ctrl_c_frees_it(tmp_path, unbroken):
    path = tmp_path / "j"
    with child(processes.logged_run, tmp_path, 30, 8) as process:
        wait_for(lambda: len(lines(tmp_path / "calls")) == 8)
        content = path.read_bytes()
        (tmp_path / "link").symlink_to(path)
        for name in ("j", "link"):
            with pytest.raises(hbq.JournalError, match=f"{name} is in use"):
                integrate(pytest.fail, tmp_path / name)
        os.kill(process.pid, signal.SIGINT)
        process.join(PATIENCE)
        assert (process.exitcode, path.read_bytes()) == (130, content)
    f = Counted()
    assert_same(integrate(f, path), unbroken)
    assert f.count == unbroken.num_evaluations - 7


@posix_only
def test_a_worker_that_outlives_a_killed_run_does_not_hold_its_lock(tmp_path):
    with child(processes.run_with_forked_worker, tmp_path):
        wait_for(lambda: list(tmp_path.glob("worker-*")))
        (marker,) = tmp_path.glob("worker-*")
    try:
        assert read(tmp_path / "j", Subject((0.0,), (1.0,))) == []
    finally:
        os.kill(int(marker.name.removeprefix("worker-")), signal.SIGKILL)


@posix_only
def test_a_failing_write_stops_the_run_and_loses_nothing(tmp_path, unbroken):
    with child(processes.run_on_a_small_disk, tmp_path, 700) as process:
        process.join(PATIENCE)
    evaluated, message = lines(tmp_path / "report")
    assert f"cannot write to the journal {tmp_path / 'j'}" in message
    written = len(read(tmp_path / "j", Subject((0.0, 0.0), (1.0, 1.0))))
    assert int(evaluated) == written + 1 > 1
    f = Counted()
    assert_same(integrate(f, tmp_path / "j"), unbroken)
    assert f.count == unbroken.num_evaluations - written


@posix_only
def test_values_of_another_command_are_warned_of_by_both_names(tmp_path):
    def run(value, budget):
        command = hbq.Command(["sh", "-c", f"echo {value}"])
        hbq.integrate(command, 0, 1, budget=budget, checkpoint=tmp_path / "j")

    with warnings.catch_warnings(action="error"):
        with pytest.raises(hbq.IntegrandError):
            run("typo", 2)  # leaves no value behind
        run(1, 2)
        run(1, 3)
    for _ in range(2):
        with pytest.warns(
            UserWarning, match="of `sh -c 'echo 1'`, but this run has `sh -c 'echo 2'`"
        ):
            run(2, 4)


def hold_without_flock(path, code):
    import fcntl

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    fcntl.flock = refuse
    with Journal(path, LINE) as journal:
        with pytest.raises(hbq.JournalError, match=r"in use.*delete .*j\.owner"):
            Journal(path, LINE)
        journal.append([Record((len(journal.records) / 4,), (1.0,))])
        if len(journal.records) == 1:
            processes.die(None)


@posix_only
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_a_journal_is_still_locked_and_resumes_after_a_kill(tmp_path, code):
    (tmp_path / "j.lock").touch()  # as a run on a machine with flock leaves it
    for exit_code in (-signal.SIGKILL, 0):
        with child(hold_without_flock, tmp_path / "j", code) as process:
            process.join(PATIENCE)
            assert process.exitcode == exit_code
    assert len(read(tmp_path / "j", LINE)) == 2
    assert not (tmp_path / "j.owner").exists()


def test_a_point_is_pending_until_it_fails_or_is_abandoned(tmp_path):
    a, b, c = (0.1,), (0.2,), (0.3,)
    with Journal(tmp_path / "j", LINE) as journal:
        journal.append([Record(a), Record(b), Record(c), Record(a, failure="diverged")])
        journal.append([Record(b, abandoned=True), Record(c, abandoned=True), Record(c)])
    with Journal(tmp_path / "j", LINE) as journal:
        assert (journal.pending, journal.outcomes) == ([c], [Record(a, failure="diverged")])
