"""Child processes for tests that kill or interrupt a run, and what runs inside them."""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
PATIENCE = 120


def context():
    """Starts children from one server that has imported torch, which spares each of them that."""
    if os.name != "posix":
        return multiprocessing.get_context("spawn")
    server = multiprocessing.get_context("forkserver")
    server.set_forkserver_preload(["pytest", "torch_hbq.api.boxes", "torch_hbq.cli.campaign"])
    return server


@contextmanager
def child(target, *arguments):
    process = context().Process(target=target, args=arguments)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def height(x):
    return (x.sum(-1) * 3).sin() + (x[..., 0] - 0.3).abs()


def logged_run(folder, budget, hang_at=None):
    """A serial run that notes each point in ``calls`` as it starts on it."""
    import torch_hbq as hbq

    def f(x):
        with open(folder / "calls", "a") as file:
            print(x.tolist(), file=file)
        time.sleep(PATIENCE if len(lines(folder / "calls")) == hang_at else 0.003)
        return height(x)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        hbq.integrate(f, [0, 0], [1, 1], budget=budget, vectorized=False, checkpoint=folder / "j")
    except KeyboardInterrupt:
        raise SystemExit(130) from None


def note_pid_and_hang(x):
    Path(f"worker-{os.getpid()}").touch()
    time.sleep(PATIENCE)


def run_with_forked_worker(folder):
    import torch_hbq as hbq

    os.chdir(folder)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    hbq.integrate(note_pid_and_hang, 0, 1, executor=pool, checkpoint="j")


def run_on_a_small_disk(folder, size):
    import resource

    import torch_hbq as hbq

    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    try:
        hbq.integrate(height, [0, 0], [1, 1], budget=30, vectorized=False, checkpoint=folder / "j")
    except hbq.JournalWriteError as error:
        (folder / "report").write_text(f"{error.result.num_evaluations}\n{error}")


def command_line(*arguments):
    from torch_hbq.cli import app

    app(list(map(str, arguments)))


def die(x):
    os.kill(os.getpid(), signal.SIGKILL)
