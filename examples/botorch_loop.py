"""Choose the points in a BoTorch loop of your own, and let an Integrator keep the books."""

import torch
from botorch.optim import optimize_acqf

import torch_hbq as hbq
from torch_hbq.acquisition import IntegralVarianceReduction


def simulator(X):
    return (3 * X[:, 0]).sin() * (-X[:, 1]).exp()


torch.manual_seed(0)
bounds = torch.tensor([[0.0, 0.0], [1.0, 2.0]], dtype=torch.float64)
run = hbq.Integrator(*bounds, budget=24)
X = run.ask(12)
run.tell(X, simulator(X))

while run.num_evaluations < 24:
    acquisition = IntegralVarianceReduction(run.result().model)
    X, share = optimize_acqf(
        acquisition,
        bounds,
        q=4,
        num_restarts=2,
        raw_samples=64,
        options={"maxiter": 30},
        retry_on_optimization_warning=False,
    )
    run.tell(X, simulator(X))
    print(f"expected to remove {share:.0%} of the variance: {run.result()}")

print("exact: 0.5735588")
print("over the lower half:", run.result().integral_over([0, 0], [1, 1]))
