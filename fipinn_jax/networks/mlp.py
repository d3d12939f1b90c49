"""The multilayer perceptron."""

import dataclasses

from fipinn_jax.networks.base import Network
from fipinn_jax.networks.jets import Jet


@dataclasses.dataclass(frozen=True)
class Mlp(Network):
    def features(self, jet: Jet) -> Jet:
        for layer in range(self.depth):
            jet = self.hidden(f"hidden_{layer}", jet, first=layer == 0)
        return jet
