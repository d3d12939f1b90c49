"""What stays the same through a run: problem, settings, random streams and compiled code."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from fipinn_jax.networks.ansatz import BLOCK, Ansatz
from fipinn_jax.problem.model import Statement
from fipinn_jax.problem.terms import Observed, Term
from fipinn_jax.solver.inspector import Inspector
from fipinn_jax.solver.points import quotas
from fipinn_jax.solver.scales import guess_scales, measurer
from fipinn_jax.solver.settings import Settings
from fipinn_jax.solver.stability import Amplifier
from fipinn_jax.solver.state import State
from fipinn_jax.training.base import Method
from fipinn_jax.training.causal import Causality
from fipinn_jax.training.trainer import Trainer

_PURPOSES = ("weights", "points", "probes", "check", "sample", "fill")
_FEWEST_TO_DIVIDE = 1000


class Context:
    def __init__(self, problem: Statement, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        general = settings.general
        self.quotas = quotas(problem, settings.points)
        self.causality = None
        if general.causal:
            self.causality = Causality(
                problem.domain, general.causal_strength, general.causal_slabs
            )
        self.probes = [self._probe(i, term) for i, term in enumerate(problem.terms)]
        self.guess = guess_scales(problem, self.probes)
        counts = [quota.most for quota in self.quotas]
        counts += [len(points) for points, _ in self.probes[len(counts) :]]
        self.most_points = {t.name: n for t, n in zip(problem.terms, counts, strict=True)}
        self.devices, self.block = _layout(settings)
        self._compiled: dict[int, Compiled] = {}

    def rng(self, purpose: str, round_number: int = 0, index: int = 0) -> np.random.Generator:
        """A stream that depends on nothing drawn before, so that a resumed run draws the same."""
        seed = self.settings.general.seed
        return np.random.default_rng([seed, _PURPOSES.index(purpose), round_number, index])

    def key(self, purpose: str, round_number: int = 0, index: int = 0) -> PRNGKeyArray:
        words = self.rng(purpose, round_number, index).integers(2**32, size=2, dtype=np.uint32)
        return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")

    def ansatz(self, width: int) -> Ansatz:
        return Ansatz(self.problem, dataclasses.replace(self.settings.network, width=width))

    def compiled(self, width: int) -> "Compiled":
        if width not in self._compiled:
            self._compiled = {width: Compiled(self, self.ansatz(width))}
        return self._compiled[width]

    def slab_weights(self, state: State) -> np.ndarray:
        return np.array(state.causal_weights or [1.0] * self.settings.general.causal_slabs)

    def _probe(self, index: int, term: Term) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(term.where, Observed):
            points, values = term.where
            return points, values[:, None] * np.ones_like(points)
        count = 2**15 if term.where.dimension is None else 2**10
        return term.where.draw(self.rng("probes", 0, index), count)[:2]


def _layout(settings: Settings) -> tuple[int, int]:
    """How many devices train, and how many points each takes at a time.

    A gradient is thousands of small operations, which XLA cannot spread over cores; two CPU
    devices can each take half the blocks. Gauss-Newton's large products spread by themselves.
    """
    by_gradient = all(method.by_gradient for method in settings.optimizer.stages(2))
    worth_dividing = by_gradient and settings.points.interior >= _FEWEST_TO_DIVIDE
    has_spare = (
        jax.default_backend() == "cpu" and jax.device_count() == jax.local_device_count() > 1
    )
    automatic = 2 if worth_dividing and has_spare else 1
    return settings.general.devices or automatic, 2 * BLOCK if worth_dividing else BLOCK


class Compiled:
    """The functions of one network width. Each compiles when it is first called."""

    def __init__(self, context: Context, ansatz: Ansatz) -> None:
        settings, causality = context.settings, context.causality
        self.ansatz = ansatz
        self.measure = measurer(ansatz, context.probes, context.guess)
        self.amplifier = Amplifier(ansatz)
        self.inspectors = [
            Inspector(
                ansatz,
                term,
                settings.sampler,
                quota.add,
                term.kind == "equation" and settings.general.limit_state == "gradient",
                causality if term.kind == "equation" else None,
            )
            for term, quota in zip(context.problem.sampled_terms, context.quotas, strict=True)
        ]
        self._frozen = ansatz.layers[: settings.general.frozen_layers]
        self._trainer: Callable[..., Trainer] = functools.cache(
            functools.partial(
                Trainer,
                ansatz,
                causality=causality,
                devices=context.devices,
                most_points=context.most_points,
            )
        )

    def trainer(self, method: Method, round_number: int = 1) -> Trainer:
        return self._trainer(method, frozen=self._frozen if round_number > 1 else ())
