"""One swarm over several processes: torchrun --nproc-per-node 2 examples/sharded_swarm.py."""

import torch
import torch.distributed as dist

import mfcbf_torch as mf


def main() -> None:
    dist.init_process_group("gloo")
    kernel = mf.RandomFeatures(mf.GaussianKernel(1.0), num_features=256, seed=0)
    layer = mf.MFCBFLayer(
        mf.SingleIntegrator(dim=2),
        [mf.MMDAvoidance(kernel, epsilon=0.6), mf.Clearance(0.3), mf.Geofence(-4.0, 4.0)],
        mf.Box(-2.0, 2.0),
        dt=0.1,
        sharded=True,
    )
    # Each rank holds its own agents, and all ranks see the same others.
    torch.manual_seed(dist.get_rank())
    x = 0.3 * torch.randn(10_000, 2)
    shark = mf.Population(torch.tensor([[-3.0, 0.2]]), rates=torch.tensor([[1.0, 0.0]]))
    gain = torch.tensor(1.0, requires_grad=True)

    path = mf.rollout(layer, lambda s, x: -gain * x, x, 40, shark)
    path.controls.square().mean().backward()
    dist.all_reduce(gain.grad)
    if dist.get_rank() == 0:
        print(f"safe steps: {path.safe.sum()} of 40; gradient of the total effort: {gain.grad:.4f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
