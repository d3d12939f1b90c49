"""A solid as it is seen from two opposite corners: the point of its boundary behind each pixel."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fipinn_jax.geometry.boundaries import dotted
from fipinn_jax.geometry.domain import Domain
from fipinn_jax.geometry.panels import unit_length
from fipinn_jax.geometry.rays import PointRows

_PIXELS = 320
_DOTS = 1.6
"""Along a pixel's width. Fewer would let the far side show through."""
_EYES = np.array([[0.55, -0.68, 0.48], [-0.55, 0.68, -0.48]])
_LAMP = np.array([-0.35, 0.6, 0.72])
"""To the right, up, and towards the eye."""


class View(NamedTuple):
    points: PointRows
    pixels: Int[np.ndarray, " n"]
    light: Float[np.ndarray, "rows columns"]
    """From 0 to 1, and NaN where there is nothing."""
    corners: Float[np.ndarray, "2 2 2 2"]
    """Those of the box of coordinates, by their end along each axis, as column and row."""

    def image(self, values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "rows columns k"]:
        found = np.full((self.light.size, values.shape[1]), np.nan)
        found[self.pixels] = values
        return found.reshape(*self.light.shape, -1)


def views(domain: Domain, through: np.ndarray) -> list[View]:
    """The coordinates that are not space have their values in `through`."""
    axes = list(domain.space_axes)
    corners = np.array(list(itertools.product(*np.transpose(domain.window)[axes])))
    frames = [_frame(eye) for eye in _EYES]
    pixel = max(np.ptp(corners @ frame[:, :2], axis=0).max() for frame in frames) / (_PIXELS - 1)
    (points, normals), found = dotted(domain, pixel / _DOTS, through), []
    for frame in frames:
        origin = (corners @ frame[:, :2]).min(0)
        camera = np.vstack([frame[:, :2], -origin]) / pixel
        width, height = np.ceil(np.ptp(corners @ frame[:, :2], axis=0) / pixel).astype(int) + 1
        rows = np.flatnonzero(normals @ frame[:, 2] > 0)
        rows = rows[np.argsort(-points[rows][:, axes] @ frame[:, 2])]
        places = np.round(points[rows][:, axes] @ camera[:3] + camera[3]).astype(int)
        pixels, nearest = np.unique(
            places.clip(0, [width - 1, height - 1]) @ [1, width], return_index=True
        )
        light = np.full(height * width, np.nan)
        light[pixels] = (1 + normals[rows[nearest]] @ frame @ _LAMP) / 2
        found.append(
            View(
                points[rows[nearest]],
                pixels,
                light.reshape(height, width),
                (corners @ camera[:3] + camera[3]).reshape(2, 2, 2, 2),
            )
        )
    return found


def _frame(eye: np.ndarray) -> np.ndarray:
    """By column: right, up, and towards the eye. The last axis of space points up."""
    right = unit_length(np.cross([0, 0, 1], eye))
    return np.column_stack([right, np.cross(unit_length(eye), right), unit_length(eye)])
