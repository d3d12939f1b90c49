"""Adam to find a basin, then L-BFGS to descend it."""

import dataclasses
from collections.abc import Sequence

from fipinn_jax.limits import check_fields
from fipinn_jax.training.adam import Adam
from fipinn_jax.training.base import Method, Optimizer
from fipinn_jax.training.lbfgs import Lbfgs


@dataclasses.dataclass(frozen=True)
class AdamLbfgs(Optimizer):
    """Each round takes `steps` of Adam, then up to `lbfgs_steps` (by default as many) of L-BFGS."""

    steps: int = 1000
    learning_rate: float = 1e-3
    lbfgs_steps: int | None = None
    memory: int = 50
    tolerance: float = 0.0
    adam_in_first_round: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fields("optimizer", self, "lbfgs_steps")
        self.stages(2)  # each stage checks its own options

    def stages(self, round_number: int) -> Sequence[Method]:
        lbfgs = Lbfgs(self.lbfgs_steps or self.steps, self.memory, self.tolerance)
        if round_number == 1 and not self.adam_in_first_round:
            return [lbfgs]
        return [Adam(self.steps, self.learning_rate), lbfgs]
