"""Drawing a scene onto 2-D or 3-D axes."""

from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from . import style
from .scene import Scene

MAX_TRAILS = 200
PANE_COLOURS = ("#eef1f4", "#f7f8fa", "#e5e9ed")

# Axes and Axes3D take the same calls with one more coordinate, which their types cannot express.
SpaceAxes = Any


def add_space_axes(figure: Figure, cell: SubplotSpec, scene: Scene) -> SpaceAxes:
    """Axes that hold the whole scene, with one scale along all directions of space."""
    axes: SpaceAxes
    if scene.agents.shape[-1] == 3:
        axes = figure.add_subplot(cell, projection="3d", computed_zorder=False)
        axes.set_zlim(*scene.limits[:, 2])
        axes.set_box_aspect(scene.extent, zoom=0.95)
        for axis, colour in zip((axes.xaxis, axes.yaxis, axes.zaxis), PANE_COLOURS, strict=True):
            axis.set_pane_color(colour)
            axis.line.set_color(style.RULE)
        axes.tick_params(pad=-1)
        axes.grid(False)
    else:
        axes = figure.add_subplot(cell)
        axes.set_box_aspect(scene.aspect)
        axes.spines[:].set_color(style.RULE)
        if scene.on_a_line:
            axes.set(xlabel="position", ylabel="time")
    axes.set(xlim=scene.limits[:, 0], ylim=scene.limits[:, 1])
    axes.locator_params(nbins=4)
    axes.tick_params(color=style.RULE, labelcolor=style.MUTED, labelsize=8)
    return axes


def dot_size(count: int) -> float:
    """A diameter in points that keeps a crowd from becoming a blot."""
    return float(np.clip(12 / max(count, 1) ** 0.25, 1.2, 5.5))


def draw_dots(axes: SpaceAxes, points: np.ndarray, colour: str, label: str) -> None:
    size = dot_size(len(points))
    axes.plot(*points.T, "o", color=colour, markersize=size, mew=0, label=label, zorder=4)


def draw_targets(axes: SpaceAxes, scene: Scene) -> None:
    if len(scene.targets):
        size = 1.6 * dot_size(len(scene.targets))
        # A cloud of targets is paler, so that agents stay visible on it.
        colour = style.TARGET if len(scene.targets) < 30 else style.PALE_TARGET
        axes.plot(*scene.targets.T, "x", color=colour, ms=size, mew=size / 6, label="targets")


def draw_trails(axes: SpaceAxes, scene: Scene, frames: slice) -> None:
    _draw_paths(axes, scene.agents[frames], style.MUTED)
    for group in scene.others:
        _draw_paths(axes, group.positions[frames], style.OTHER)


def draw_others(axes: SpaceAxes, scene: Scene, frame: int) -> None:
    for group in scene.others:
        points = group.positions[frame]
        draw_dots(axes, points, style.OTHER, "others")
        if group.radius > 0:
            _draw_discs(axes, points[np.isfinite(points).all(axis=1)], group.radius)


def _draw_paths(axes: SpaceAxes, paths: np.ndarray, colour: str) -> None:
    paths = paths[:, :: 1 + paths.shape[1] // MAX_TRAILS]
    # One line broken by NaN draws far faster than a line per agent.
    broken = np.concatenate([paths, np.full_like(paths[:1], np.nan)])
    points = broken.swapaxes(0, 1).reshape(-1, paths.shape[-1])
    alpha = 0.4 if paths.shape[1] < 20 else 0.2
    axes.plot(*points.T, color=colour, alpha=alpha, linewidth=0.5, zorder=1)


def _draw_discs(axes: SpaceAxes, centres: np.ndarray, radius: float) -> None:
    if not len(centres):
        return
    # Many overlapping discs would add up to solid red.
    alpha = min(0.12, 0.5 / len(centres) ** 0.5)
    discs = EllipseCollection(
        2 * radius,
        2 * radius,
        0,
        units="xy",
        offsets=centres,
        offset_transform=axes.transData,
        facecolors=[to_rgba(style.OTHER, alpha)],
        edgecolors=[to_rgba(style.OTHER, 3 * alpha)],
        linewidths=0.6,
    )
    axes.add_collection(discs, autolim=False)
