"""What either mode of filtering hands back to the layer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Outcome(NamedTuple):
    """A filtered control (B, n, m) with H (B, k), and what its check found.

    Attributes:
        slack: (B, k), positive where a condition is not shown to hold.
        changed: (B,), whether the control differs from the nominal one within the limits.
    """

    control: Tensor
    values: Tensor
    multipliers: np.ndarray
    slack: np.ndarray
    changed: np.ndarray


def stack(per_barrier: Sequence[Tensor]) -> Tensor:
    """Tensors (B, ...) as (B, k, ...), without a copy for a single barrier."""
    if len(per_barrier) == 1:
        return per_barrier[0].unsqueeze(1)
    return torch.stack(list(per_barrier), 1)
