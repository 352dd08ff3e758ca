"""Sums over all pairs for radial kernels K = φ(|z_i − z_j|²), as one vectorised CPU loop.

Each pair is visited once and feeds both of its points. Points are packed coordinate-major into
tiles that stay in the first-level cache. Sums are kept in the input's precision within a tile,
and in float64 across tiles.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compiled import as_array, compiled, registers, run_shares, thread_count

_TILE = 512
_LANES = 8  # loop bounds are multiples of this, so no scalar remainder runs


def energy(profile: str, points: Tensor, charges: Tensor) -> tuple[Tensor, Tensor]:
    """E = ½ Σ_ij c_i c_j K_ij (B,) and G = ∂E/∂z (B, N, d), for z (B, N, d) and c (B, N)."""
    z, c = as_array(points), as_array(charges)
    return _run(profile, False, z, c, c.ravel(), z)


def derivative(
    profile: str, points: Tensor, charges: Tensor, energy_grad: Tensor, field_grad: Tensor
) -> tuple[Tensor]:
    """The backward pass of `energy`: Ē·G + (Hessian of E)·Ḡ, (B, N, d)."""
    arrays = map(as_array, (points, charges, energy_grad, field_grad))
    return (_run(profile, True, *arrays)[1],)


def _run(profile: str, hessian: bool, z: np.ndarray, *arrays: np.ndarray) -> tuple[Tensor, Tensor]:
    swarms, count, dim = z.shape
    loop = _pair_loop(profile, dim, z.itemsize == 4, hessian)
    threads = thread_count(swarms * count * count // 2)
    energies, fields = np.zeros((threads, swarms)), np.zeros((threads, *z.shape))
    run_shares(loop, threads, z, *arrays, energies, fields)
    total, field = (energies[0], fields[0]) if threads == 1 else (energies.sum(0), fields.sum(0))
    return torch.from_numpy(total.astype(z.dtype)), torch.from_numpy(field.astype(z.dtype))


@functools.cache
def _pair_loop(profile: str, dim: int, single: bool, hessian: bool) -> Callable[..., None]:
    """Specialise the loop, so that coordinates unroll and the unused branches vanish."""
    real: Any = np.float32 if single else np.float64
    integer: Any = np.int32 if single else np.int64
    mantissa_bits, exponent_bias = (23, 127) if single else (52, 1023)
    gaussian = profile == "gaussian"
    # Taylor series of 2^f on [−½, ½], to rounding: libm's exp would not vectorise.
    series = tuple(
        real(math.log(2) ** power / math.factorial(power))
        for power in range(7 if single else 13, -1, -1)
    )
    to_exponent = real(-0.5 / math.log(2))
    # Smaller values count as zero, since their products would be denormal and very slow.
    least_exponent = real(-80 if single else -900)
    zero, half, one = real(0), real(0.5), real(1)
    charge_row, direction_row = dim * _TILE, (dim + 1) * _TILE
    packed_size = (2 * dim + 1 if hessian else dim + 1) * _TILE

    @compiled
    def loop(
        share: int, shares: int, z: Any, c: Any, gain: Any, v: Any, energies: Any, fields: Any
    ) -> None:
        swarms, count, _ = z.shape
        tiles = (count + _TILE - 1) // _TILE
        # One buffer for the tile and its sums: constant offsets prove that they do not overlap.
        tile = np.empty(packed_size + dim * _TILE, real)
        own, own_direction = registers(dim, zero), registers(dim, zero)
        offset, turn, own_sum = registers(dim, zero), registers(dim, zero), registers(dim, zero)
        for job in range(share, swarms * tiles, shares):
            swarm, first = job // tiles, job % tiles * _TILE
            width = min(_TILE, count - first)
            tile[:] = zero
            for j in range(width):
                tile[charge_row + j] = c[swarm, first + j]
                for k in range(dim):
                    tile[k * _TILE + j] = z[swarm, first + j, k]
                    if hessian:
                        tile[direction_row + k * _TILE + j] = v[swarm, first + j, k]
            energy_grad = gain[swarm]
            stop = (width + _LANES - 1) // _LANES * _LANES

            for i in range(first + width):
                charge = c[swarm, i]
                for k in range(dim):
                    own[k], own_direction[k], own_sum[k] = z[swarm, i, k], v[swarm, i, k], zero
                diagonal = np.int32(i - first)
                start = max(diagonal + 1, 0) // _LANES * _LANES
                potential = zero
                for lane in range(stop - start):
                    j = start + lane
                    square = zero
                    for k in range(dim):
                        offset[k] = own[k] - tile[np.uint64(k * _TILE + j)]
                        square += offset[k] * offset[k]
                    pair = charge * tile[np.uint64(charge_row + j)]
                    pair = pair if np.int32(j) > diagonal else zero

                    # value = c_i c_j φ, slope = −2 c_i c_j φ', bend = 4 c_i c_j φ''
                    if gaussian:
                        exponent = square * to_exponent
                        in_range = exponent > least_exponent
                        exponent = exponent if in_range else least_exponent
                        whole = np.rint(exponent)
                        power = series[0]
                        for term in range(1, len(series)):
                            power = power * (exponent - whole) + series[term]
                        bits = integer(integer(np.int32(whole) + exponent_bias) << mantissa_bits)
                        value = power * bits.view(real) * (pair if in_range else zero)
                        slope = bend = value
                    else:
                        inverse = one / (one + square)
                        value = pair * np.sqrt(inverse)
                        slope = value * inverse
                        bend = real(3) * slope * inverse
                    potential += value

                    along = zero
                    if hessian:
                        for k in range(dim):
                            other = tile[np.uint64(direction_row + k * _TILE + j)]
                            turn[k] = own_direction[k] - other
                            along += offset[k] * turn[k]
                        along = bend * along - slope * energy_grad
                    for k in range(dim):
                        push = slope * offset[k]
                        if hessian:
                            push = slope * turn[k] - along * offset[k]
                        own_sum[k] += push
                        tile[np.uint64(packed_size + k * _TILE + j)] += push

                energies[share, swarm] += potential
                if diagonal >= 0:
                    energies[share, swarm] += half * charge * charge
                for k in range(dim):
                    fields[share, swarm, i, k] -= own_sum[k]
                if (i + 1) % _TILE == 0 or i + 1 == first + width:
                    for j in range(width):
                        for k in range(dim):
                            fields[share, swarm, first + j, k] += tile[packed_size + k * _TILE + j]
                    tile[packed_size:] = zero

    return loop
