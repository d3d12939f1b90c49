"""What a geometry file holds, whatever its format, and what can be wrong with one."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from fipinn_jax.geometry.shapes import Cells
from fipinn_jax.geometry.skins import Skin

MOST_FACETS = 2_000_000
EXTRA = "pip install 'fipinn_jax[cad]'"


class Flaw(Exception):
    """What is wrong with a file, and the fix. The caller knows the key and the file's name."""


class Part(NamedTuple):
    """In the file's own numbers."""

    skin: Skin
    """It is closed, and faces outward."""
    volumes: Mapping[str, Skin] = {}
    outlines: Mapping[str, Skin] = {}
    mesh: Cells | None = None
    doubts: tuple[str | Flaw, ...] = ()
    """Warnings; and flaws, which refuse a new run but let a stored one open."""


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Flaw(f"this format needs the package {name}. Run: {EXTRA}") from None


def spot(point: np.ndarray) -> str:
    return f"({', '.join(f'{x + 0.0:.7g}' for x in point)})"


def check_facets(count: int) -> None:
    if count > MOST_FACETS:
        raise Flaw(
            f"it has {count:,} facets, and the limit is {MOST_FACETS:,}. Export it more coarsely."
        )


def check_finite(numbers: np.ndarray) -> None:
    if not (np.abs(numbers) < 1e100).all():
        raise Flaw("it holds a number that is not finite. Export it again.")
