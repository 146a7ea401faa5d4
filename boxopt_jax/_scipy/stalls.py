"""Tells a run that noise or a kink has stopped from one that a wrong gradient has."""

import numpy as np

from boxopt_jax._scipy.differences import Differences
from boxopt_jax._scipy.functions import Function, Sample
from boxopt_jax._scipy.progress import Progress


def is_level(function: Function, progress: Progress) -> bool:
    """Whether the fall that the gradient promises is below `ftol`, or too small to be seen.

    The values along the line of steepest descent show how soon f bends upwards.
    """
    x, box, slope = progress.x, progress.box, progress.slope
    if not (np.isfinite(progress.fun) and np.all(np.isfinite(slope)) and slope.any()):
        return False
    direction = -slope / np.abs(slope).max()

    def along(t: np.ndarray) -> float:
        return function(np.clip(x + t * direction, box.lower, box.upper)).values[0]

    moving = direction != 0
    ends = (np.array([box.lower, box.upper]) - x)[:, moving] / direction[moving]
    room = ends.min(axis=0).max(keepdims=True), ends.max(axis=0).min(keepdims=True)
    here = Sample(np.zeros(1), np.array([progress.fun]), None)
    line = Differences(Function(along, None, ()), room, here.x, np.zeros_like)
    line.measure_noise(here)
    _, curvature, step = (part.item() for part in line.central(here, remember=False))
    with np.errstate(all="ignore"):
        fall, visible = (slope @ direction) ** 2 / (2 * curvature), curvature * step**2
    return bool(fall <= max(visible, progress.options.scipy_ftol * progress.size) < np.inf)
