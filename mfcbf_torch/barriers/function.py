"""A barrier from a plain function."""

import inspect
from collections.abc import Callable

from torch import Tensor, nn

from ..population import Population
from .base import Alpha, Barrier


class FunctionBarrier(Barrier):
    """H = fn(s, x, weights), or fn(s, x, weights, others) if it takes a fourth argument.

    The shapes, and the other arguments, are those of `Barrier`. `fn` may be a module.
    """

    def __init__(
        self,
        fn: Callable[..., Tensor],
        alpha: Alpha = 2.0,
        *,
        against: str | None = None,
        soft: bool = False,
        lookahead: float | None = None,
        scale: float = 1.0,
        lipschitz: float | None = None,
    ) -> None:
        super().__init__(
            alpha, against=against, soft=soft, lookahead=lookahead, scale=scale, lipschitz=lipschitz
        )
        if not callable(fn):
            raise TypeError(f"fn must be a function of (s, x, weights), got {fn!r}")
        signature = inspect.signature(fn.forward if isinstance(fn, nn.Module) else fn)
        fits = [count for count in (3, 4) if _accepts(signature, count)]
        if not fits:
            raise TypeError(
                f"fn must take (s, x, weights) or (s, x, weights, others), got {signature}"
            )
        self.fn = fn
        self._needs_others = fits[0] == 4
        self._takes_others = fits[0] == 4 or (4 in fits and "others" in signature.parameters)

    def value(self, s: Tensor, x: Tensor, weights: Tensor, others: Population | None) -> Tensor:
        return self.fn(s, x, weights, others) if self._takes_others else self.fn(s, x, weights)


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
