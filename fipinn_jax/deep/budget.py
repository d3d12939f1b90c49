"""Refusing, before anything is built, a run that cannot work or cannot fit this machine."""

import os

import jax

from fipinn_jax.deep.points import quotas
from fipinn_jax.errors import InputError
from fipinn_jax.networks.ansatz import Ansatz
from fipinn_jax.networks.vetting import vet
from fipinn_jax.solver.settings import Settings
from fipinn_jax.threads import BLOCK

_COPIES = 12
"""Of the weights: the optimizer's moments, a gradient, the last good state and checkpoints."""
_LONGEST_STEP = 3e14
"""Operations. One such step takes a CPU hours, and cannot be interrupted."""
_SAMPLER_COUNTS = ("candidates", "level_samples", "final_samples")


def check_suited(ansatz: Ansatz, settings: Settings) -> None:
    if settings.general.frozen_layers >= len(ansatz.layers):
        raise InputError(
            f"frozen_layers: the network has {len(ansatz.layers)} layers with its output, so "
            "nothing would be trained. Freeze fewer."
        )
    if ansatz.size > (most := settings.optimizer.weight_limit):
        raise InputError(
            f"network: its {ansatz.size} weights are too many for the optimizer, whose dense "
            f"matrix allows {most}. Lower network.width or network.depth (deep and narrow works "
            "best), or use optimizer=adam_lbfgs."
        )
    _check_machine(ansatz, settings)
    vet(ansatz)
    for stage in settings.optimizer.stages(1):
        stage.for_weights(ansatz.shapes)


def _check_machine(ansatz: Ansatz, settings: Settings) -> None:
    problem, size, network = ansatz.problem, ansatz.size, settings.network
    points = sum(quota.most for quota in quotas(problem, settings.points))
    channels = max(len(term.derivatives.channels) for term in problem.terms)
    memory = getattr(settings.optimizer, "memory", 0)
    samples = max(getattr(settings.sampler, name, 0) for name in _SAMPLER_COUNTS)
    needs = {
        "network.width": 8 * _COPIES * size + 64 * BLOCK * channels * network.width * network.depth,
        "points.interior": 8 * 12 * points * (problem.domain.dimension + channels),
        "optimizer.memory": 8 * 6 * memory * size,
        "sampler": 8
        * 8
        * samples
        * problem.domain.dimension
        * (getattr(settings.sampler, "components", 1) or 6),
    }
    if sum(needs.values()) > (available := machine_memory()):
        raise InputError(
            f"{max(needs, key=needs.__getitem__)}: these settings need about "
            f"{sum(needs.values()) / 1e9:.3g} GB of memory, and the machine has "
            f"{available / 1e9:.3g} GB. Lower it."
        )
    if 6.0 * points * size * channels > _LONGEST_STEP and jax.default_backend() == "cpu":
        raise InputError(
            f"points.interior: with {points} points and {size} weights, a single step would take "
            "hours. Lower it, or network.width and network.depth."
        )


def machine_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")  # Windows does not say
