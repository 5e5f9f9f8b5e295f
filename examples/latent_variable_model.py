"""Train a latent-variable model by maximum likelihood, with one shared batch of integrals a step.

Each point is a curve at a hidden place z, plus noise. Its likelihood is an integral over z.
"""

import math

import torch
from torch import nn

import torch_hbq as hbq

NUM_POINTS, STEPS = 2000, 10


class Model(nn.Module):
    """z is uniform on [-1, 1], and x is normal around a parabola in the plane."""

    def __init__(self, curve, noise):
        super().__init__()
        self.curve = nn.Parameter(torch.tensor(curve, dtype=torch.float64))
        self.log_noise = nn.Parameter(torch.tensor(math.log(noise), dtype=torch.float64))

    def decode(self, z):
        return torch.cat([z, z.square()], -1) @ self.curve

    def log_likelihood(self, data):
        def joint_density(z):  # row b of the B x n x 1 places belongs to data point b
            normal = torch.distributions.Normal(self.decode(z), self.log_noise.exp())
            return normal.log_prob(data[:, None]).sum(-1).exp() / 2

        lower = data.new_full((len(data), 1), -1)
        return hbq.integrate_batch(joint_density, lower, 1, budget=20, shared=True).mean.log()


torch.manual_seed(0)
truth = Model([[2.0, 0.0], [0.0, 1.5]], noise=0.3).requires_grad_(False)
data = truth.decode(2 * torch.rand(NUM_POINTS, 1, dtype=torch.float64) - 1)
data += truth.log_noise.exp() * torch.randn_like(data)

model = Model([[1.0, 0.3], [0.2, 0.5]], noise=1.0)
optimiser = torch.optim.LBFGS(model.parameters(), max_eval=STEPS, line_search_fn="strong_wolfe")


def loss():
    optimiser.zero_grad()
    value = -model.log_likelihood(data).mean()
    value.backward()
    print(f"negative log likelihood per point: {value:.4f}")
    return value


optimiser.step(loss)
for name, each in (("fitted", model), ("true", truth)):
    curve = each.curve.detach().numpy().round(2).tolist()
    print(f"{name}: curve {curve}, noise {each.log_noise.exp():.3f}")
