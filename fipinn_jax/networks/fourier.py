"""An MLP on Fourier features (Tancik et al. 2020), whose frequencies are trained too."""

import dataclasses

from fipinn_jax.limits import check_fields
from fipinn_jax.networks.base import Linear
from fipinn_jax.networks.jets import Jet, concatenate
from fipinn_jax.networks.mlp import Mlp


@dataclasses.dataclass(frozen=True)
class Fourier(Mlp):
    frequencies: int = 12
    frequency_scale: float = 6.0
    """Typical first angular frequency, in coordinates scaled to [-1, 1]."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_fields("network", self, "frequencies", "frequency_scale")

    def features(self, jet: Jet) -> Jet:
        phases = Linear(self.frequencies, gain=self.frequency_scale, name="frequencies")(jet)
        return super().features(concatenate([jet, phases.waves()]))
