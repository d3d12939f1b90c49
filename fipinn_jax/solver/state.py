"""Everything a run needs in order to go on, and what it reports of each round."""

import dataclasses
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fipinn_jax.networks.ansatz import Weights
from fipinn_jax.training.trainer import Training

Status = Literal["converged", "max_rounds", "time_limit", "diverged", "interrupted"]


class Collocation(NamedTuple):
    """One term's training points, and the round that added each (0 for the first points)."""

    points: Float[np.ndarray, "n d"]
    normals: Float[np.ndarray, "n d"]
    rounds: Int[np.ndarray, " n"]


@dataclasses.dataclass(frozen=True)
class State:
    """Random keys derive from the seed and the round, so none is stored."""

    round: int
    width: int
    weights: Weights
    anchor: Weights
    """The weights this round began with, to go back to if it diverges."""
    points: tuple[Collocation, ...]
    scales: Float[np.ndarray, " terms"]
    """What each term is divided by in this round's loss."""
    hint: float = 0.0
    caution: int = 0
    first_loss: float | None = None
    trend: tuple[float, ...] = ()
    """The checked relative residual of each round since the network last changed."""
    restarts: int = 0
    marched_in: int | None = None
    """The round that advanced through time step by step, if one did."""
    magnification: float = 1.0
    """How much larger than guessed the first check found the sources to be."""
    stage: int = 0
    training: Training | None = None
    """The optimizer in the middle of a stage; None between stages."""
    halts: tuple[str, ...] = ()
    steps: int = 0
    loss: float | None = None
    causal_weights: tuple[float, ...] = ()
    memory: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """What each method ended its last stage with, if `keep_optimizer_state` is set."""

    def restarted(self, weights: Weights) -> "State":
        """This state at the beginning of its round, from other weights."""
        blank = {"stage": 0, "training": None, "halts": (), "steps": 0, "loss": None}
        return dataclasses.replace(self, weights=weights, anchor=weights, **blank)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class TermCheck:
    """What the check found for one term, in the problem's own units."""

    name: str
    kind: str
    n_points: int
    scale: float
    epsilon_r: float
    failure_probability: float
    failure_probability_lower: float
    failure_probability_upper: float
    sampler_probability: float | None
    residual_mean: float
    residual_rms: float
    failure_rms: float
    """The square root of E[r^2 1_F], the failure region's share of the mean square."""
    residual_max: float
    worst_point: list[float]
    passed: bool


@dataclasses.dataclass(frozen=True)
class Round:
    """A checked round. `status` is None unless the run ends with it."""

    state: State
    terms: tuple[TermCheck, ...]
    misfits: dict[str, tuple[float, float]]
    """By observed unknown: the RMS misfit, and the standard deviation of the observations."""
    error_estimates: dict[str, float]
    """By unknown and parameter: the relative error that the residuals could hide. May be empty."""
    status: Status | None
    notes: tuple[str, ...]
