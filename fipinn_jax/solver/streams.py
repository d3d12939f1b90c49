"""Random streams that depend on nothing drawn before, so that a resumed run draws the same."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

_PURPOSES = (
    *("weights", "points", "probes", "check", "sample"),
    *("fill", "correct", "norm", "unseen", "replace", "train"),
)


class Streams(NamedTuple):
    seed: int
    part: int = 0
    """Tells the parts of a problem apart, such as its windows of time. Zero is the whole."""

    def rng(self, purpose: str, round_number: int = 0, which: int = 0) -> np.random.Generator:
        part = [self.part] if self.part else []
        return np.random.default_rng(
            [self.seed, _PURPOSES.index(purpose), round_number, which, *part]
        )

    def key(self, purpose: str, round_number: int = 0, which: int = 0) -> PRNGKeyArray:
        import jax

        words = self.key_data(purpose, round_number, which)
        return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")

    def key_data(self, purpose: str, round_number: int = 0, which: int = 0) -> np.ndarray:
        return self.rng(purpose, round_number, which).integers(2**32, size=2, dtype=np.uint32)
