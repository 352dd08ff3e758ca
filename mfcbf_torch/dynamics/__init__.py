"""How agents move and brake: each public class, with what the layer knows about it."""

from .._parts import overrides
from .base import Dynamics
from .control_affine import ControlAffine
from .double_integrator import DoubleIntegrator, DoubleIntegratorPlant
from .plant import Plant
from .single_integrator import SingleIntegrator, SingleIntegratorPlant
from .unicycle import Unicycle, UnicyclePlant

__all__ = [
    "ControlAffine",
    "DoubleIntegrator",
    "Dynamics",
    "Plant",
    "SingleIntegrator",
    "Unicycle",
    "plant_of",
]

_CLOSED_FORMS = (
    (SingleIntegrator, SingleIntegratorPlant),
    (DoubleIntegrator, DoubleIntegratorPlant),
    (Unicycle, UnicyclePlant),
)


def plant_of(dynamics: Dynamics) -> Plant:
    """Closed forms serve only as far as the user has left the built-in equations alone."""
    angles = UnicyclePlant.HEADING if isinstance(dynamics, Unicycle) else ()
    for kind, closed_form in _CLOSED_FORMS:
        if isinstance(dynamics, kind) and not overrides(dynamics, kind, "drift", "actuation"):
            return closed_form(dynamics, not overrides(dynamics, kind, "step", "_step"), angles)
    return Plant(dynamics, False, angles)
