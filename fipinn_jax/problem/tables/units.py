"""The units that a table's columns state."""

import contextlib
import re
from collections.abc import Mapping

import numpy as np

from fipinn_jax.errors import FormulaError, InputError
from fipinn_jax.language.tokens import clean
from fipinn_jax.language.units import Unit, unit_of

_IN_CAPITALS = {
    unit.upper(): unit
    for unit in (
        "min",
        "sec",
        "hr",
        "hrs",
        "hours",
        "days",
        "degC",
        "degF",
        "kg",
        "psi",
        "bar",
        "ft",
    )
}
"""As loggers write them. Others, such as S and MM, could be more than one unit."""


class ColumnsWithUnits(dict[str, np.ndarray]):
    """By name. `units` has the text of the unit of each that states one."""

    def __init__(self, columns: Mapping[str, np.ndarray], units: Mapping[str, str] = {}) -> None:
        super().__init__(columns)
        self.units = {name: text for name, text in units.items() if name in columns and text}

    def convert(self, key: str, wanted: Mapping[str, Unit] = {}) -> dict[str, Unit]:
        """To SI. Returns the units that they had, which must suit the `wanted` ones."""
        found = {}
        for name, text in self.units.items():
            try:
                unit = found[name] = unit_of(_IN_CAPITALS.get(text, clean(text)))
            except FormulaError as error:
                raise InputError(f"{key}: in the column '{name}', {error}") from None
            if name in wanted and not np.allclose(wanted[name].dimension, unit.dimension):
                raise InputError(
                    f"{key}: the column '{name}' is in {text}, which does not convert to "
                    f"{wanted[name].text}. Correct its header."
                )
            self[name] = unit.to_si(self[name])
        self.units = {}
        return found


def name_and_unit(label: str) -> tuple[str, str]:
    """Of the name of an array, such as 'T [degC]'."""
    found = re.fullmatch(r"(.*?\S) *\[(.*)\]", label)
    return (found[1], found[2].strip()) if found else (label, "")


def loose_unit(label: str) -> tuple[str, str]:
    """The same for 'T / degC', 'T in degC', 'T degC' and 'T_degC'."""
    for joint in re.finditer(r"(?<=\w)(?: */ *| +in +| +|_)(?=\S)", label):
        with contextlib.suppress(FormulaError):
            if not (text := label[joint.end() :]).isdigit() and unit_of(clean(text)).text != "-":
                return label[: joint.start()], text
    return label, ""
