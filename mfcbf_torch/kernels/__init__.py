"""Kernels and their sums: fused (Numba, CPU), tiled (torch, any device) and by features."""
