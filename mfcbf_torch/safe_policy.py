"""A policy and its filter as one module."""

import inspect
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from .population import Others
from .result import Result

if TYPE_CHECKING:
    from .layer import MFCBFLayer


class SafePolicy(nn.Module):
    """A policy behind a layer, as `MFCBFLayer.wrap` returns it.

    The policy is called as `policy(s, x)`. It also gets `others` and `weights` if it has
    parameters of those names, and any further keywords of the call.
    """

    def __init__(self, policy: Callable[..., Tensor], layer: "MFCBFLayer") -> None:
        super().__init__()
        if not callable(policy):
            raise TypeError(f"policy must be a function or module of (s, x), got {policy!r}")
        self.policy, self.layer = policy, layer
        named = _parameter_names(policy)
        self._sees = tuple(name for name in ("others", "weights") if name in named)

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
        nominal = self._nominal(s, x, others, weights, policy_inputs)
        return self.layer.solve(s, x, nominal, others, weights=weights)

    def _nominal(
        self, s: Any, x: Tensor, others: Others, weights: Tensor | None, inputs: dict[str, Any]
    ) -> Tensor:
        known = {"others": others, "weights": weights}
        return self.policy(s, x, **{name: known[name] for name in self._sees}, **inputs)


def _parameter_names(policy: Any) -> Collection[str]:
    original = getattr(policy, "_orig_mod", policy)  # behind torch.compile
    try:
        return inspect.signature(getattr(original, "forward", original)).parameters
    except ValueError:  # code that is not Python has no signature
        return ()
