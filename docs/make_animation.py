"""Writes the README's animation: python docs/make_animation.py."""

from pathlib import Path

import numpy as np
import torch

import mfcbf_torch as mf
from mfcbf_train._report import Playback
from mfcbf_train._report.gif import write_gif

torch.manual_seed(0)
stations = torch.cartesian_prod(torch.linspace(-3, 3, 25), torch.linspace(-1.4, 1.4, 12))
stations += 0.04 * torch.randn_like(stations)
sharks = mf.Population(
    torch.tensor([[-4.6, -1.2], [4.6, 0.3]]), torch.tensor([[1.0, 0.1], [-1, 0.1]])
)
layer = mf.MFCBFLayer(mf.DoubleIntegrator(2), [mf.Clearance(0.4)], mf.Box(-3, 3), dt=0.08)
x = torch.cat([stations, torch.zeros_like(stations)], 1)
path = mf.rollout(layer, lambda s, x: 4 * (stations - x[:, :2] - x[:, 2:]), x, 112, sharks)

places = sharks.states + path.times.view(-1, 1, 1) * sharks.rates
playback = Playback(
    times=path.times.numpy(),
    positions=path.states[..., :2].numpy(),
    others={"obstacles": places.numpy()},
    targets=np.empty((0, 2)),
    barriers={"Clearance": path.barriers[:, 0].numpy()},
    lower_bounds={"Clearance": (path.barriers[0, 0] * torch.exp(-5 * path.times)).numpy()},
    status=path.status.numpy(),
    correction=(path.controls - path.nominal).norm(dim=-1).numpy(),
    closest={"obstacles": torch.cdist(path.states[..., :2], places).amin((1, 2)).numpy()},
    required={"obstacles": 0.4},
)
write_gif(Path(__file__).with_name("clearance.gif"), playback)
