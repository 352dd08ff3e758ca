"""A policy and its filter as one module."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

from torch import Tensor, nn

from .population import Others
from .result import Result


class SafePolicy(nn.Module):
    """A policy behind a layer, as `MFCBFLayer.wrap` returns it.

    The policy is called as `policy(s, x)`. It also gets `others` and `weights` if it has
    parameters of those names, and any further keywords of the call.
    """

    def __init__(self, policy: Callable[..., Tensor], layer: Any) -> None:
        super().__init__()
        self.policy, self.layer = policy, layer

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "policy":
            self._sees = seen_by(value)
        super().__setattr__(name, value)

    def forward(
        self,
        s: Tensor | float,
        x: Tensor,
        others: Others = None,
        *,
        weights: Tensor | None = None,
        **policy_inputs: Any,
    ) -> Tensor:
        """The safe control, (..., n, m)."""
        return self.solve(s, x, others, weights=weights, **policy_inputs).control

    def solve(
        self,
        s: Tensor | float,
        x: Tensor,
        others: Others = None,
        *,
        weights: Tensor | None = None,
        **policy_inputs: Any,
    ) -> Result:
        """The safe control with its evidence."""
        nominal = ask(self.policy, self._sees, s, x, others, weights, policy_inputs)
        return self.layer.solve(s, x, nominal, others, weights=weights)


def ask(
    policy: Callable[..., Tensor], sees: Collection[str], s: Any, x: Tensor, others: Others,
    weights: Tensor | None, inputs: dict[str, Any],
) -> Tensor:  # fmt: skip
    """The nominal control of a policy that `sees` what `seen_by` found."""
    known = {"others": others, "weights": weights}
    return policy(s, x, **{name: known[name] for name in sees}, **inputs)


def seen_by(policy: Any) -> tuple[str, ...]:
    """Which of `others` and `weights` the policy has parameters for."""
    if not callable(policy):
        raise TypeError(f"policy must be a function or module of (s, x), got {policy!r}")
    original = getattr(policy, "_orig_mod", policy)  # behind torch.compile
    try:
        named = inspect.signature(getattr(original, "forward", original)).parameters
    except ValueError:  # code that is not Python has no signature
        return ()
    return tuple(name for name in ("others", "weights") if name in named)
