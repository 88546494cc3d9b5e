"""The env ids. Changed dynamics, observations or data take a new version, and the old one stays."""

import gymnasium

BUNDLED_IDS = {
    "building": "memg/Building-v0",
    "market": "memg/Market-v0",
    "park": "memg/Park-v0",
    "power-to-gas": "memg/PowerToGas-v0",
    "community": "memg/Community-v0",
    "hubs": "memg/Hubs-v0",
    "home": "memg/Home-v0",
    "workplace": "memg/Workplace-v0",
    "island": "memg/Island-v0",
}


def register_envs() -> None:
    # No `max_episode_steps`: it would set `truncated` beside `terminated`.
    plants = {env_id: {"plant": name} for name, env_id in BUNDLED_IDS.items()}
    for env_id, kwargs in {**plants, "memg/Plant-v0": {}}.items():
        gymnasium.register(
            env_id,
            entry_point="memg_env.envs.single:MicrogridEnv",
            vector_entry_point="memg_env.envs.vector:MicrogridVectorEnv",
            kwargs=kwargs,
        )
