"""The values that the built-in options of the groups accept.

They stand apart from their classes so that a mistake is reported without waiting for JAX to load.
"""

from typing import Any

from fipinn_jax.errors import check_choice, check_range

_CLOSED: dict[str, tuple[float, ...]] = {
    "network.bias_scale": (0,),
    "network.depth": (1, 32),
    "network.frequencies": (1, 1024),
    "network.input_gain": (0,),
    "network.max_weights": (0,),
    "network.output_gain": (0,),
    "network.periodic_harmonics": (1, 1024),
    "network.width": (1, 1024),
    "optimizer.corrections": (0, 50),
    "optimizer.lbfgs_steps": (1, 10**9),
    "optimizer.memory": (1, 1000),
    "optimizer.steps": (1, 10**9),
    "optimizer.then_steps": (1, 10**9),
    "optimizer.tolerance": (0,),
    "sampler.candidates": (1, 10**6),
    "sampler.components": (1, 64),
    "sampler.final_samples": (1, 10**6),
    "sampler.floor": (0,),
    "sampler.level_samples": (3, 10**6),
    "sampler.max_levels": (1, 1000),
    "sampler.power": (0, 10),
    "weighting.every": (1, 10**9),
    "weighting.momentum": (0, 1),
}
_OPEN: dict[str, tuple[float, ...]] = {
    "network.frequency_scale": (0,),
    "optimizer.damping": (0,),
    "optimizer.learning_rate": (0,),
    "sampler.elite_fraction": (0, 1),
    "sampler.level_spread": (0,),
}
_NAMES = {
    "network.activation": ["mixed", "tanh"],
    "network.initialisation": ["normal", "uniform"],
    "sampler.estimate": ["final", "pooled"],
    "sampler.final_fit": ["elite", "failing"],
    "sampler.selection": ["mixed", "worst"],
}


def is_number(key: str) -> bool:
    return key in _CLOSED or key in _OPEN


def check_option(key: str, value: Any) -> None:
    """Refuse a value outside the limits of `key`, if it has any."""
    if key in _NAMES:
        check_choice(key, value, _NAMES[key])
    elif is_number(key):
        check_range(key, value, *(_CLOSED | _OPEN)[key], strict=key in _OPEN)


def check_fields(group: str, options: object, *names: str) -> None:
    for name in names:
        check_option(f"{group}.{name}", getattr(options, name))


def is_option(key: str) -> bool:
    return is_number(key) or key in _NAMES
