"""Train a policy through the filter in a plain PyTorch loop: python examples/plain_loop.py."""

import torch

import mfcbf_torch as mf

DT = 0.1


class Policy(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 2)
        )

    def forward(self, s: float, x: torch.Tensor) -> torch.Tensor:
        return self.network(x)


def main(iterations: int = 100) -> list[float]:
    torch.manual_seed(0)
    layer = mf.MFCBFLayer(mf.SingleIntegrator(dim=2), [mf.Clearance(0.7)], mf.Ball(3.0), dt=DT)
    safe_policy = layer.wrap(Policy())
    rock, target = mf.Population(torch.zeros(1, 2)), torch.tensor([2.0, 0.0])
    optimiser = torch.optim.Adam(safe_policy.parameters(), lr=0.02)

    losses = []
    for iteration in range(iterations):
        x, effort = torch.tensor([-2.0, 0.0]) + torch.rand(4, 30, 2) - 0.5, torch.zeros(())
        for step in range(25):
            u = safe_policy(step * DT, x, rock)
            x = layer.dynamics.step(step * DT, x, u, DT)
            effort = effort + DT * u.square().mean()
        loss = 0.1 * effort + (x - target).square().sum(-1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
        if iteration % 10 == 0:
            print(f"iteration {iteration}: loss {losses[-1]:.3f}")
    return losses


if __name__ == "__main__":
    main()
