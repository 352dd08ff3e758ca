"""Driving agents in mpe2, which counts their collisions: python examples/particle_world.py.

mpe2 steps p ← p + v·dt, v ← (1 − damping)·v + force·dt. The point p + v·dt/2 then moves exactly
as a `DoubleIntegrator` does, and the next p lies on its braking path, which `Separation` protects.
"""

import numpy as np
import torch
from mpe2 import simple_spread_v4

import mfcbf_torch as mf

AGENTS, STEPS, FULL_FORCE = 6, 60, 5.0


def episode(seed: int, filtered: bool) -> tuple[int, float] | None:
    """Collisions by mpe2's count and the share that arrive, or None for an unsafe start."""
    env = simple_spread_v4.parallel_env(N=AGENTS, max_cycles=STEPS, continuous_actions=True)
    env.reset(seed=seed)
    world, scenario = env.unwrapped.world, env.unwrapped.scenario
    # Agents have radius 0.15. The limits leave force to spare for cancelling the damping.
    layer = mf.MFCBFLayer(mf.DoubleIntegrator(2), [mf.Separation(0.31)], mf.Ball(2.5), dt=world.dt)
    goals = torch.tensor(np.array([landmark.state.p_pos for landmark in world.landmarks]))

    collisions = 0
    for step in range(STEPS):
        p = torch.tensor(np.array([agent.state.p_pos for agent in world.agents]))
        v = torch.tensor(np.array([agent.state.p_vel for agent in world.agents]))
        x = torch.cat([p + v * world.dt / 2, v], 1)
        if step == 0 and layer.barrier_values(0.0, x) < 0:
            return None
        q = 4 * ((1.5 * (goals - p)).clamp(-0.8, 0.8) - v)
        u = layer(step * world.dt, x, q) if filtered else layer.clip(q)

        force = (u + world.damping / world.dt * v) / FULL_FORCE
        # An action is (idle, left, right, down, up).
        actions = torch.stack(
            [0 * p[:, 0], -force[:, 0], force[:, 0], -force[:, 1], force[:, 1]], 1
        )
        env.step(dict(zip(env.agents, actions.clamp(0, 1).float().numpy(), strict=True)))
        pairs = [(a, b) for i, a in enumerate(world.agents) for b in world.agents[:i]]
        collisions += sum(bool(scenario.is_collision(*pair)) for pair in pairs)
    env.close()
    return collisions, float(((goals - p).norm(dim=1) < 0.2).double().mean())


def main(seeds: int = 60) -> dict[bool, int]:
    totals = {}
    for filtered in (False, True):
        results = list(filter(None, (episode(seed, filtered) for seed in range(seeds))))
        totals[filtered] = sum(collisions for collisions, _ in results)
        arrived = np.mean([share for _, share in results])
        print(
            f"filter {'on' if filtered else 'off'}: {totals[filtered]} collisions in "
            f"{len(results)} episodes, {arrived:.0%} arrived"
        )
    return totals


if __name__ == "__main__":
    main()
