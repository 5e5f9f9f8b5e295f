import math
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torch_hbq as hbq
from tests import processes
from tests.processes import PATIENCE, height
from torch_hbq.evaluation import schedules
from torch_hbq.evaluation.driver import drive
from torch_hbq.strategies import SobolDesign

SQUARE = ([0, 0], [1, 1])


def integrate(f, limits=SQUARE, **options):
    return hbq.integrate(f, *limits, **{"budget": 24, "method": "bq", **options})


class Spy:
    def __init__(self, f=height):
        self.f, self.sizes = f, []

    def __call__(self, x):
        self.sizes.append(len(x))
        return self.f(x)


@pytest.mark.parametrize(
    ("f", "received"),
    [(lambda x: x + x[:, 0], "({n}, {n})"), (lambda x: x.sum(), "()"), (lambda x: x.T, "(1, {n})")],
)
def test_a_wrong_shape_is_named_beside_the_right_ones(f, received):
    spy = Spy(f)
    with pytest.raises(ValueError, match="returned shape") as caught:
        integrate(spy, (0, 1))
    n = spy.sizes[-1]
    assert f"returned shape {received.format(n=n)}" in str(caught.value)
    assert f"({n},), ({n}, 1), or ({n}, m)" in str(caught.value)


def test_a_function_of_one_point_is_not_taken_for_several_outputs():
    with pytest.raises(ValueError, match="vectorized=False"):
        integrate(lambda x: x[0] ** 2)


@pytest.mark.parametrize(("outputs", "batch_size"), [(2, 2), (4, 4), (4, 5), (3, 1)])
def test_a_batch_may_have_as_many_points_as_there_are_outputs(outputs, batch_size):
    scales = torch.arange(1.0, outputs + 1).double()
    result = integrate(lambda x: x.exp() * scales, (0, 1), budget=10, batch_size=batch_size)
    assert torch.allclose(result.mean, (math.e - 1) * scales, rtol=1e-2)


@pytest.mark.parametrize(
    ("late", "kind"),
    [
        (lambda x: torch.ones(len(x), 3), ValueError),
        (lambda x: torch.ones(len(x) + 1), ValueError),
        (lambda x: None, TypeError),
        (lambda x: ["high"] * len(x), TypeError),
    ],
)
def test_a_bad_result_loses_no_earlier_evaluation(late, kind):
    spy = Spy(lambda x: height(x) if sum(spy.sizes) <= 12 else late(x))
    with pytest.raises(kind) as caught:
        integrate(spy, batch_size=6)
    assert isinstance(caught.value, hbq.IntegrandError)
    assert caught.value.result.num_evaluations == 12
    assert torch.allclose(caught.value.result.Y, height(caught.value.result.X))


def test_a_raising_batch_is_handed_over_with_its_cause():
    batches = []

    def f(x):
        batches.append(x)
        return height(x) / (1 // (sum(map(len, batches)) <= 6))

    with pytest.raises(hbq.IntegrandError, match="ZeroDivisionError on a batch of 6") as caught:
        integrate(f, batch_size=6)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert torch.equal(caught.value.points, batches[-1])
    assert "batch_size=1" in str(caught.value)
    assert caught.value.result.num_evaluations == 6


@pytest.mark.parametrize("vectorized", [True, False])
def test_nan_names_its_point_and_the_other_values_are_kept(vectorized):
    finite = []

    def f(x):
        y = torch.where(x[..., 0] > 0.7, math.nan, x[..., 0])
        finite.extend(y[y.isfinite()].tolist())
        return y

    with pytest.raises(hbq.IntegrandError, match="is nan at") as caught:
        integrate(f, vectorized=vectorized)
    assert caught.value.point[0] > 0.7
    assert str(caught.value.point.tolist()) in str(caught.value)
    assert caught.value.result.Y.tolist() == finite
    assert caught.value.result.status is hbq.Status.FAILED


def test_the_integrand_may_overwrite_its_argument_and_reuse_its_buffer():
    buffer = torch.zeros(1, dtype=torch.float64)
    result = integrate(lambda x: buffer.copy_(x.mul_(2).sum()), vectorized=False)
    assert torch.allclose(result.Y, 2 * result.X.sum(-1))


@pytest.mark.parametrize("threads", [False, True])
def test_the_integrand_runs_in_the_callers_grad_mode_and_keeps_its_graph(threads):
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    modes = set()

    def f(x):
        modes.add(torch.is_grad_enabled())
        return scale * height(x)

    with ThreadPoolExecutor(2) as pool:
        executor = pool if threads else None
        with torch.no_grad():
            integrate(f, executor=executor, budget=6)
        assert modes == {False}
        result = integrate(f, executor=executor, budget=6)
    (gradient,) = torch.autograd.grad(result.Y.sum(), scale)
    assert gradient == pytest.approx(float(height(result.X).sum()))


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"executor": 8}, TypeError),
        ({"executor": ThreadPoolExecutor}, TypeError),
        ({"batch_size": 0}, ValueError),
        ({"batch_size": 2.5}, TypeError),
        ({"checkpoint": True}, TypeError),
        ({"vectorized": "no"}, TypeError),
        ({"asynchronous": True}, ValueError),
    ],
)
def test_a_bad_option_is_refused_before_any_evaluation(options, kind):
    spy = Spy()
    with pytest.raises(kind, match=next(iter(options))):
        integrate(spy, **options)
    assert not spy.sizes


def test_every_worker_has_a_point_in_every_round():
    # The barrier opens only when four calls are under way at once.
    barrier = threading.Barrier(4, timeout=PATIENCE / 4)

    def f(x):
        barrier.wait()
        return height(x)

    method = hbq.Method(initial_design=SobolDesign(5))
    with ThreadPoolExecutor(4) as pool:
        assert integrate(f, executor=pool, method=method).num_evaluations == 24


def test_the_result_does_not_depend_on_which_worker_ends_first():
    class LastFirst(Executor):
        def __init__(self):
            self.waiting = []

        def submit(self, function, *arguments):
            self.waiting.append((future := Future(), function, arguments))
            if len(self.waiting) == 6:
                threading.Thread(target=self.work, args=[self.waiting]).start()
                self.waiting = []
            return future

        def work(self, calls):
            for future, function, arguments in reversed(calls):
                future.set_result(function(*arguments))

    serial = integrate(height, batch_size=6, vectorized=False)
    parallel = integrate(height, batch_size=6, vectorized=False, executor=LastFirst())
    assert torch.equal(parallel.X, serial.X)
    assert parallel.mean == serial.mean


def test_one_failing_call_does_not_cost_the_rest_of_its_batch():
    calls = iter(range(100))

    def f(x):
        if next(calls) == 9:
            raise OSError("licence server down")
        return height(x)

    with ThreadPoolExecutor(3) as pool, pytest.raises(hbq.IntegrandError) as caught:
        integrate(f, executor=pool, batch_size=8)
    assert f"at {caught.value.point.tolist()}: licence server down" in str(caught.value)
    assert caught.value.result.num_evaluations == 15


def test_an_interrupt_keeps_the_calls_that_ended_and_cancels_the_rest(tmp_path):
    class Interrupted(Executor):
        def __init__(self):
            self.futures = []

        def submit(self, function, *arguments):
            if len(self.futures) == 5:
                raise KeyboardInterrupt
            self.futures.append(Future())
            if len(self.futures) <= 3:
                self.futures[-1].set_result(function(*arguments))
            return self.futures[-1]

    executor = Interrupted()
    with pytest.raises(KeyboardInterrupt):
        integrate(height, executor=executor, batch_size=8, checkpoint=tmp_path / "j")
    assert len(processes.lines(tmp_path / "j")) == 1 + 3
    assert [future.cancelled() for future in executor.futures] == [False] * 3 + [True] * 2


@processes.posix_only
def test_processes_return_exact_values_and_a_dead_pool_is_an_integrand_error():
    limits = torch.tensor(SQUARE, dtype=torch.float32)
    layer = torch.nn.Linear(2, 1)
    with ProcessPoolExecutor(2, processes.context()) as pool:
        result = integrate(height, limits, executor=pool, budget=8)
        assert result.Y.tolist() == [float(height(x)) for x in result.X]
        with pytest.warns(UserWarning, match="gradients do not cross processes"):
            integrate(layer, limits, executor=pool, budget=2)
        for _ in range(2):
            with pytest.raises(hbq.IntegrandError, match="BrokenProcessPool"):
                integrate(processes.die, executor=pool)


def test_pending_points_are_not_handed_out_again_and_count_against_the_budget():
    run = hbq.Integrator(*SQUARE, budget=40)
    X = run.ask(20)
    run.tell(X[:16], height(X[:16]))
    batches = [X, run.ask(8), run.ask(8), run.ask(8)]
    assert [len(batch) for batch in batches] == [20, 8, 8, 4]
    assert len(torch.cat(batches).unique(dim=0)) == 40
    assert (len(run.pending), len(run.ask()), run.done) == (24, 0, False)
    run.abandon(batches[-1])
    assert len(run.ask(8)) == 4


def test_results_may_come_late_in_parts_in_any_order_and_unasked():
    generator = np.random.default_rng(0)
    run = hbq.Integrator(*SQUARE, budget=40, method="bq")
    own = generator.random((5, 2))
    run.tell(own, np.exp(own.sum(-1)))
    while not run.done:
        run.ask(7)
        X = run.pending[generator.permutation(len(run.pending))[:5]]
        run.tell(X, X.sum(-1).exp())
    result = run.result()
    assert (result.num_evaluations, len(run.pending)) == (40, 0)
    assert float(result.mean) == pytest.approx((math.e - 1) ** 2, rel=1e-3)


def test_a_run_that_was_told_points_can_be_driven_to_its_end():
    run = hbq.Integrator(*SQUARE, budget=12, method="bq")
    X = run.ask(5)
    run.tell(X, height(X))
    spy = Spy()
    assert drive(run, spy).num_evaluations == 12
    assert sum(spy.sizes) == 7


def test_in_the_asynchronous_mode_one_slow_call_holds_up_nobody():
    numbers, last = iter(range(100)), threading.Event()

    def f(x):
        number = next(numbers)
        if number == 23:
            last.set()
        assert number or last.wait(PATIENCE / 4)
        return x.sum(-1).exp()

    with ThreadPoolExecutor(3) as pool:
        result = integrate(f, executor=pool, asynchronous=True, method="default")
    assert len(result.X.unique(dim=0)) == next(numbers) == 24
    assert float(result.mean) == pytest.approx((math.e - 1) ** 2, rel=1e-3)


@pytest.mark.parametrize("ending", ["callback", "error"])
def test_an_asynchronous_run_that_ends_early_keeps_the_calls_under_way(ending):
    numbers = iter(range(100))

    def f(x):
        return height(x) / (next(numbers) != 2 or ending == "callback")

    with ThreadPoolExecutor(4) as pool:
        options = {"executor": pool, "asynchronous": True, "budget": 90}
        try:
            result = integrate(f, callback=lambda _: ending == "callback", **options)
        except hbq.IntegrandError as error:
            result = error.result
    assert result.status == {"callback": "stopped", "error": "failed"}[ending]
    assert 3 <= result.num_evaluations == next(numbers) - (ending == "error") < 89


@pytest.mark.parametrize(("seconds_per_call", "submitted"), [(3600, 8), (4, 9), (0.1, 16)])
def test_points_are_chosen_ahead_only_where_calls_are_short(
    monkeypatch, seconds_per_call, submitted
):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(schedules, "time", SimpleNamespace(monotonic=lambda: clock.now))
    pace = schedules._Pace()
    for _ in range(5):
        clock.now += 0.1  # choosing
        with pace.waiting():
            clock.now += seconds_per_call - 0.1
        pace.ended += 8
    assert pace.with_queue(8) == submitted
