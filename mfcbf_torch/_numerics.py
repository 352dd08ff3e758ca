"""Small tensor helpers whose derivatives stay finite and true in every autograd mode."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks


def runs_fused(tensor: Tensor) -> bool:
    """Whether the compiled loops can read this tensor."""
    return tensor.is_cpu


@functools.cache
def compiled_module(name: str) -> Any:
    """A module of Numba loops, imported on first use, since Numba is slow to load."""
    return importlib.import_module(f".{name}", __package__)


def from_host(array: np.ndarray, like: Tensor) -> Tensor:
    """A NumPy array with the dtype and on the device of `like`."""
    tensor = torch.from_numpy(array.astype(np.float64 if like.element_size() == 8 else np.float32))
    return tensor if like.is_cpu else tensor.to(like.device)


def to_host(tensor: Tensor) -> np.ndarray:
    """The numbers of a tensor, read-only by convention: on the CPU they are not copied."""
    return (
        tensor.numpy() if tensor.is_cpu and not tensor.requires_grad else tensor.numpy(force=True)
    )


def length(vectors: Tensor) -> Tensor:
    """Euclidean length (..., 1), with zero derivatives of every order at the origin."""
    return (vectors * vectors).sum(-1, keepdim=True).clamp_min(_least_square(vectors)).sqrt()


def direction(vectors: Tensor, lengths: Tensor) -> Tensor:
    """Unit vectors, and zero where there is no direction."""
    return vectors / lengths * (lengths > 2 * _least_square(vectors) ** 0.5)


def _least_square(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny ** 0.6


def pullback(
    function: Callable[..., tuple[Tensor, ...]],
    inputs: tuple[Tensor, ...],
    cotangents: tuple[Tensor, ...] | None = None,
) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """The outputs of `function(*inputs)`, and the cotangents pulled back to the inputs.

    The cotangents belong to the leading outputs; left out, they give the gradient of the first
    output's sum. The results are differentiable, and are the same under `no_grad` and
    `inference_mode`, where `torch.autograd` would raise or return zeros.
    """
    count = 1 if cotangents is None else len(cotangents)

    def split(*arguments: Tensor) -> Any:
        outputs = function(*arguments)
        return outputs[:count], outputs[count:]

    vjp: Any = _autograd_vjp if _saved_tensor_hooks_are_on() else torch.func.vjp
    leading, pull, rest = vjp(split, *inputs, has_aux=True)
    return (*leading, *rest), pull(cotangents or (torch.ones_like(leading[0]),))


def _saved_tensor_hooks_are_on() -> bool:
    try:
        with disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def _autograd_vjp(function: Callable[..., Any], *inputs: Tensor, has_aux: bool) -> Any:
    """Stands in for `torch.func.vjp`, which refuses to run inside `torch.utils.checkpoint`."""
    keep_graph = torch.is_grad_enabled()
    # Hide this small graph from the checkpoint, or reading it would replay the whole segment.
    with torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        copies = [tensor.clone().requires_grad_() for tensor in inputs]
        outputs, rest = function(*copies)

    def pull(cotangents: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        live = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
        if not live:
            return tuple(torch.zeros_like(tensor) for tensor in inputs)
        roots, seeds = zip(*live, strict=True)
        return torch.autograd.grad(
            roots, copies, seeds, create_graph=keep_graph, materialize_grads=True
        )

    return outputs, pull, rest
