"""Runs of a real program that are ended by Ctrl-C or SIGTERM, and resumed."""

import json
import math
import os
import signal
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import psutil
import pytest

import torch_hbq as hbq
from tests.processes import PATIENCE, child, lines, posix_only, wait_for
from torch_hbq.evaluation.journal import Journal, read_journal

pytestmark = posix_only

# It fails at one point in eight. Once as many calls have started as the file "hold" says, it starts
# a child and waits for that file to go.
SOLVER = f"""
echo "$1 $2" >> started
if [ "$(wc -l < started)" -gt "$(cat hold 2> /dev/null || echo 9999)" ]; then
    sleep {PATIENCE} &
    echo "$$ $!" >> waiting
    while [ -e hold ]; do sleep 0.02; done
    kill $!
fi
echo "$1 $2" >> finished
[ $(( $(echo "$1 $2" | cksum | cut -d " " -f 1) % 8 )) -ne 0 ] || exit 3
awk "BEGIN {{ printf \\"%.17g\\", exp($1 + $2) }}"
"""
WORKERS, BUDGET = 3, 42
POOLS = {
    "threads": lambda: ThreadPoolExecutor(WORKERS),
    "processes": lambda: ProcessPoolExecutor(WORKERS, get_context("fork")),
    "none": lambda: None,
}


def integrate(folder, executor, **options):
    solver = hbq.Command(["sh", "-c", SOLVER, "solver"], cwd=folder)
    options |= {"budget": BUDGET, "on_failure": "missing", "checkpoint": folder / "j"}
    return hbq.integrate(solver, [0, 0], [1, 1], executor=executor, **options)


def job(folder, pool, options):
    """A run with a process group of its own, as a shell gives it."""
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.stderr = (folder / "stderr").open("w", buffering=1)
    executor = POOLS[pool]()
    try:
        integrate(folder, executor, **options)
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        if executor is not None:
            executor.shutdown()


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def interrupt(folder, how, after, pool="threads", **options):
    """Run until all workers are held, and end the run. Returns the points that were under way."""
    (folder / "hold").write_text(str(after))
    for name in ("waiting", "stderr"):
        (folder / name).unlink(missing_ok=True)
    try:
        with child(job, folder, pool, options) as process:
            count = 1 if pool == "none" else WORKERS
            wait_for(lambda: len(lines(folder / "waiting")) == count)
            under_way = set(lines(folder / "started")) - set(lines(folder / "finished"))
            if how == "SIGTERM":
                os.kill(process.pid, signal.SIGTERM)
            else:
                os.killpg(process.pid, signal.SIGINT)
                wait_for(lambda: "Ctrl-C again" in "".join(lines(folder / "stderr")))
                if how == "twice":
                    os.killpg(process.pid, signal.SIGINT)
                else:
                    (folder / "hold").unlink()
            process.join(PATIENCE)
            assert process.exitcode == (143 if how == "SIGTERM" else 130)
        pids = [int(word) for line in lines(folder / "waiting") for word in line.split()]
        wait_for(lambda: not any(map(alive, pids)))
    finally:
        (folder / "hold").unlink(missing_ok=True)
    return under_way


def recorded(folder):
    records = map(json.loads, lines(folder / "j")[1:])
    return [" ".join(map(repr, record["x"])) for record in records]


@pytest.mark.parametrize("options", [{"batch_size": 6}, {"asynchronous": True}])
def test_a_failing_command_survives_sigterm_and_ctrl_c_with_nothing_lost_or_repeated(
    tmp_path, options
):
    killed = interrupt(tmp_path, "SIGTERM", 12, **options)
    waited_for = interrupt(tmp_path, "once", 27, **options)
    assert waited_for - killed <= set(recorded(tmp_path))
    with ThreadPoolExecutor(WORKERS) as pool:
        result = integrate(tmp_path, pool, **options)
    assert abs(float(result.mean) - (math.e - 1) ** 2) < min(3.3 * float(result.std), 1e-3)
    assert result.failure_causes
    assert all("exited with code 3" in cause for cause in result.failure_causes)
    finished = lines(tmp_path / "finished")
    assert sorted(finished) == sorted(recorded(tmp_path)) == sorted(set(finished))
    assert len(finished) == result.num_evaluations + len(result.failed)
    assert Counter(lines(tmp_path / "started")) - Counter(finished) == Counter(killed)


@pytest.mark.parametrize(
    ("how", "pool"),
    [("twice", "threads"), ("SIGTERM", "none"), ("SIGTERM", "processes"), ("once", "processes")],
)
def test_the_solvers_end_with_the_run_and_only_what_finished_is_recorded(tmp_path, how, pool):
    interrupt(tmp_path, how, 6, pool, batch_size=6)
    assert sorted(recorded(tmp_path)) == sorted(lines(tmp_path / "finished"))
    assert len(recorded(tmp_path)) >= 6 + WORKERS * (how == "once")


def test_a_signal_waits_until_a_value_is_written(tmp_path, monkeypatch):
    append = Journal.append

    def interrupted(journal, records):
        signal.raise_signal(signal.SIGINT)
        append(journal, records)

    monkeypatch.setattr(Journal, "append", interrupted)
    before = (
        signal.signal(signal.SIGINT, signal.default_int_handler),
        signal.getsignal(signal.SIGTERM),
    )
    try:
        with pytest.raises(KeyboardInterrupt):
            hbq.integrate(lambda x: x, 0, 1, checkpoint=tmp_path / "j")
    finally:
        after = signal.signal(signal.SIGINT, before[0]), signal.getsignal(signal.SIGTERM)
    assert after == (signal.default_int_handler, before[1])
    assert len(read_journal(tmp_path / "j").evaluations) == 1
