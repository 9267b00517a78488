"""Training on inputs whose noise is known, with the output's moments in a Gaussian likelihood.

The targets depend on the true inputs, of which we have only noisy readings. The noise is known, and
differs from row to row. A network is to learn the function of the true inputs. Given a reading, its
output then has a mean and a variance, and the likelihood of the target follows from those.

The usual way adds fresh noise to the inputs at each step. It then minimises the squared error, or
takes the same likelihood from the moments of several noisy copies. We score every network alike:
by that likelihood of test data with exact moments, and by its error at the true inputs.
"""

import argparse
import copy
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

import rectigauss as rg

TARGET_NOISE = 0.05
BATCH = 128
COPIES = 32


class Data(NamedTuple):
    true: Tensor
    reading: Tensor
    std: Tensor
    target: Tensor


Loss = Callable[[nn.Sequential, Data], Tensor]


def function(x: Tensor) -> Tensor:
    return torch.sin(2 * x[:, :1]) + x[:, 1:].abs()


def make_data(count: int) -> Data:
    reading = 4 * torch.rand(count, 2) - 2
    std = 0.05 + 0.45 * torch.rand(count, 2)
    true = reading + std * torch.randn(count, 2)
    return Data(true, reading, std, function(true) + TARGET_NOISE * torch.randn(count, 1))


def likelihood_loss(mean: Tensor, var: Tensor, data: Data) -> Tensor:
    return nn.functional.gaussian_nll_loss(mean, data.target, var + TARGET_NOISE**2, full=True)


def exact_moments(network: nn.Sequential, data: Data) -> Tensor:
    """The model holds views of the parameters, so the gradient reaches them."""
    model = rg.MLP([(layer.weight.T, layer.bias) for layer in network[::2]], "relu")
    out = rg.propagate(model, data.reading, std=data.std)
    return likelihood_loss(out.mean, out.var, data)


def fixed_draws(network: nn.Sequential, data: Data) -> Tensor:
    """This is the way for a deep network, or for any module."""
    out = rg.estimate(network, data.reading, std=data.std, draws=COPIES, check=False)
    return likelihood_loss(out.mean, out.var, data)


def noisy_copies(network: nn.Sequential, data: Data) -> Tensor:
    y = network(data.reading + data.std * torch.randn(COPIES, *data.std.shape))
    return likelihood_loss(y.mean(dim=0), y.var(dim=0), data)


def added_noise(network: nn.Sequential, data: Data) -> Tensor:
    y = network(data.reading + data.std * torch.randn_like(data.std))
    return nn.functional.mse_loss(y, data.target)


def train(start: nn.Sequential, loss: Loss, data: Data, steps: int) -> nn.Sequential:
    """Train a copy of a network, with a step size that falls to 0."""
    network = copy.deepcopy(start)
    optimiser = torch.optim.Adam(network.parameters())
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.02 * (1 - step / steps)
        rows = torch.randint(len(data.true), (BATCH,))
        optimiser.zero_grad()
        loss(network, Data(*(x[rows] for x in data))).backward()
        optimiser.step()
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[100, 400, 1600])
    lengths = parser.parse_args().steps
    torch.set_num_threads(1)  # The arrays are too small for more.
    torch.manual_seed(0)
    training = make_data(4096)
    test = make_data(8192)
    # A likelihood can explain a poor start away as variance, so all begin from a rough plain fit.
    start = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 1))
    start = train(start, added_noise, training, 500)
    print("method         steps  seconds  test loss  RMS error at the true inputs")
    for loss in (exact_moments, fixed_draws, noisy_copies, added_noise):
        train(start, loss, training, 1)  # The first call imports and prepares.
        for steps in lengths:
            began = time.perf_counter()
            network = train(start, loss, training, steps)
            seconds = time.perf_counter() - began
            with torch.no_grad():
                error = (network(test.true) - function(test.true)).square().mean().sqrt()
                score = exact_moments(network, test)
            print(f"{loss.__name__:14} {steps:5} {seconds:8.2f} {score:10.3f} {error:29.3f}")


if __name__ == "__main__":
    main()
