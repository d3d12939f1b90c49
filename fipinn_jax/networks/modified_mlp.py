"""The gated MLP of Wang, Teng and Perdikaris (2021): each layer blends two encodings."""

import dataclasses

from fipinn_jax.networks.base import Network
from fipinn_jax.networks.jets import Jet


@dataclasses.dataclass(frozen=True)
class ModifiedMlp(Network):
    def features(self, jet: Jet) -> Jet:
        first = self.hidden("encoder_0", jet, first=True)
        difference = self.hidden("encoder_1", jet, first=True) - first
        for layer in range(self.depth):
            jet = first + self.hidden(f"hidden_{layer}", jet) * difference
        return jet
