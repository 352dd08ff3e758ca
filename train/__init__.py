"""Tasks, policies and costs for `mfcbf-train`, and loading what it saves.

The names listed here are the public interface. The modules that they come from are not.
"""

from ._checkpoints import load_policy
from .costs import Congestion, Effort, TargetDistance
from .policies import MLPPolicy, StraightPolicy, SwarmPolicy, ZeroPolicy
from .region import RegionShare
from .tasks.base import Episode, Task
from .tasks.circle import CircleTask
from .tasks.crowd import CrowdTask
from .tasks.flyby import FlybyTask
from .tasks.formation import FormationTask
from .tasks.leader import LeaderTask
from .tasks.obstacle import ObstacleTask

__all__ = [
    "CircleTask",
    "Congestion",
    "CrowdTask",
    "Effort",
    "Episode",
    "FlybyTask",
    "FormationTask",
    "LeaderTask",
    "MLPPolicy",
    "ObstacleTask",
    "RegionShare",
    "StraightPolicy",
    "SwarmPolicy",
    "TargetDistance",
    "Task",
    "ZeroPolicy",
    "load_policy",
]
