"""Which core runs a network."""

from typing import Any

from fipinn_jax.networks.base import Network
from fipinn_jax.networks.core import Chain, Core
from fipinn_jax.networks.foreign import Flax, ForeignCore
from fipinn_jax.networks.mlp import Mlp
from fipinn_jax.objects import identity

_KEPT_CORES = 6
_CORES: dict[Any, Core] = {}


def shared_core(network: Network, *shape: Any) -> Core:
    """The core of this shape, with the programs that earlier runs of this process compiled."""
    key = identity(network), shape
    # Beyond ten layers, the order of their names is no longer their order in the network.
    is_chain = type(network) is Mlp and network.depth <= 10 and shape[-1] <= network.width
    kind = ForeignCore if isinstance(network, Flax) else Chain if is_chain else Core
    _CORES[key] = core = _CORES.pop(key, None) or kind(network, *shape)
    for old in list(_CORES)[:-_KEPT_CORES]:
        del _CORES[old]
    return core
