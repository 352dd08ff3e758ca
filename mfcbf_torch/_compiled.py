"""Shared ground of the Numba loops. Import it on use: Numba is slow to load."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from numba.core import cgutils
from numba.extending import intrinsic

# Reordering sums lets LLVM vectorise them. Infinities keep their meaning, as limits hold them.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}

# Starting a thread costs about as much as this many kernel evaluations.
_WORK_PER_THREAD = 500_000


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, without the GIL, and cache on disk if any folder is writable."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _VECTOR_MATH, "error_model": "numpy"}
    try:
        return numba.jit(cache=True, **options)(function)
    except RuntimeError:
        return numba.jit(**options)(function)


@intrinsic(prefer_literal=True)
def _registers(_context: Any, length: Any, like: Any) -> Any:
    if not isinstance(length, numba.types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        element = context.get_data_type(like)
        return cgutils.alloca_once(builder, element, size=length.literal_value)

    return numba.types.CPointer(like)(length, like), generate


# registers(length, like) is stack space for `length` numbers of the type of `like`. LLVM keeps it
# in registers, where a NumPy array would stay on the heap and stop the loop from vectorising.
registers: Any = _registers


def as_array(tensor: torch.Tensor, dtype: Any = None) -> np.ndarray:
    """The tensor's numbers in the one layout that the loops are compiled for."""
    array = tensor.detach().numpy() if tensor.requires_grad else tensor.numpy()
    return np.ascontiguousarray(array, dtype)


def thread_count(work: int) -> int:
    """How many threads `work` kernel evaluations deserve, within torch's setting."""
    return max(1, min(torch.get_num_threads(), work // _WORK_PER_THREAD))


def run_shares(loop: Callable[..., Any], threads: int, *arguments: Any) -> None:
    """Call `loop(share, threads, *arguments)` for every share, in parallel.

    The threads end with the call. Unlike Numba's pools, they cannot spin against torch's,
    abort under concurrent callers, or hang a forked worker.
    """
    if threads == 1:
        loop(0, 1, *arguments)
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        shares = [pool.submit(loop, share, threads, *arguments) for share in range(1, threads)]
        loop(0, threads, *arguments)
        for share in shares:
            share.result()


@compiled
def dot(rows: Any, values: Any) -> Any:
    """`Shards.dot` in one pass, without the temporaries and overhead of several operations."""
    flat_rows, flat_values = rows.ravel(), values.ravel()
    totals, sizes = np.empty(rows.shape[:-2]), np.empty(rows.shape[:-2])
    width, count = values.size // len(values), totals.size // len(values)
    for index in range(totals.size):
        row, value = flat_rows[index * width :], flat_values[index // count * width :]
        total = size = 0.0
        for j in range(width):
            term = np.float64(row[j]) * value[j]
            total, size = total + term, size + abs(term)
        totals.flat[index], sizes.flat[index] = total, size
    return totals, sizes
