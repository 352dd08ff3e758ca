"""PPO on VMAS's `navigation`, with the filter in the environment: python examples/vmas_ppo.py.

It needs the `examples` and `torchrl` extras.
"""

from collections.abc import Iterator

import torch
from tensordict.nn import InteractionType, NormalParamExtractor, TensorDictModule
from torch import Tensor, nn
from torchrl.envs import TransformedEnv, VmasEnv
from torchrl.modules import ProbabilisticActor, TanhNormal
from torchrl.objectives import ClipPPOLoss

import mfcbf_torch as mf
from mfcbf_torch.torchrl import SafetyTransform

AGENTS, DRAG = 8, 0.25
# Two radii, and the room within which VMAS counts a collision.
DISTANCE = 0.205
SEEN, ACTION, VALUE = ("agents", "observation"), ("agents", "action"), ("agents", "value")
LOG_PROB = ("agents", "action_log_prob")


def step(s: object, x: Tensor, u: Tensor, dt: float) -> Tensor:
    """VMAS's own: drag, and then two semi-implicit Euler steps."""
    position, velocity = x.chunk(2, -1)
    velocity = (1 - DRAG) * velocity
    return torch.cat([position + dt * (velocity + 0.75 * dt * u), velocity + dt * u], -1)


def make_env(worlds: int, filtered: bool, seed: int) -> TransformedEnv:
    options = {"n_agents": AGENTS, "shared_rew": False}
    env = TransformedEnv(VmasEnv("navigation", num_envs=worlds, seed=seed, **options))
    if filtered:
        dynamics = mf.DiscreteDynamics(step, state_dim=4, control_dim=2, position_dim=2)
        layer = mf.MFCBFLayer(dynamics, [mf.Separation(DISTANCE)], mf.Box(-1.0, 1.0), dt=0.1)
        # An observation starts with the position and the velocity.
        env.append_transform(SafetyTransform(layer))
    return env


def network(outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(18, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    )


def make_loss() -> tuple[ProbabilisticActor, ClipPPOLoss]:
    moments = {name: ("agents", name) for name in ("loc", "scale")}
    gaussian = network(4).append(NormalParamExtractor())
    actor = ProbabilisticActor(
        TensorDictModule(gaussian, [SEEN], list(moments.values())),
        in_keys=moments,
        out_keys=[ACTION],
        distribution_class=TanhNormal,
        return_log_prob=True,
        log_prob_key=LOG_PROB,
        default_interaction_type=InteractionType.RANDOM,
    )
    critic = TensorDictModule(network(1), [SEEN], [VALUE])
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False, functional=False)
    ends = {name: ("agents", name) for name in ("reward", "done", "terminated")}
    loss.set_keys(action=ACTION, value=VALUE, sample_log_prob=LOG_PROB, **ends)
    loss.make_value_estimator(gamma=0.9, lmbda=0.8)
    return actor, loss


def train(
    filtered: bool = True, seed: int = 0, rounds: int = 20, worlds: int = 64, steps: int = 100
) -> Iterator[dict[str, float]]:
    """Each round plays `steps` in every world, which restarts when all arrive, and then learns."""
    torch.manual_seed(seed)
    env, (actor, loss) = make_env(worlds, filtered, seed), make_loss()
    optimizer = torch.optim.Adam(loss.parameters(), 5e-4)
    for _ in range(rounds):
        with torch.no_grad():
            played = env.rollout(steps, actor, break_when_any_done=False)
            after = played["next", "agents"]
            for name in ("done", "terminated"):
                after[name] = played["next", name].unsqueeze(-1).expand_as(after["reward"])
            loss.value_estimator(played)
        advantage = played["advantage"]
        played["advantage"] = (advantage - advantage.mean()) / advantage.std()
        frames = played.exclude("next").reshape(-1)
        for _ in range(5):
            for chosen in torch.randperm(len(frames)).chunk(16):
                terms = loss(frames[chosen])
                optimizer.zero_grad()
                (terms["loss_objective"] + terms["loss_critic"]).backward()
                nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
                optimizer.step()
        scores = {
            "return": after["reward"].sum(1).mean().item(),
            "collisions": int((after["info", "agent_collisions"] < 0).sum()),
        }
        if filtered:
            scores["unsafe"] = int((~after["safe_agents"]).sum())
        yield scores


if __name__ == "__main__":
    for number, scores in enumerate(train(), 1):
        print(f"round {number}:", ", ".join(f"{name} {v:.3g}" for name, v in scores.items()))
