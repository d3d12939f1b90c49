"""Measured curves: which column of a table is the argument, and which holds the values."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fipinn_jax.errors import InputError, Remarks, warnings_among
from fipinn_jax.language.tokens import clean
from fipinn_jax.language.units import Unit, unit_of
from fipinn_jax.problem.tables.columns import Content, columns_of, content_of
from fipinn_jax.problem.tables.text import header_of
from fipinn_jax.problem.tables.units import loose_unit, name_and_unit

_ROW_NUMBER = re.compile(r"(no|nr|num|number|row|id|idx|index|sample|#|unnamed: \d+)\.?", re.I)


def read_curve(
    key: str,
    source: Any,
    name: str,
    arguments: Sequence[str] = (),
    remarks: Remarks | None = None,
    units: list[Unit | None] | None = None,
    *,
    loose_units: bool = True,
) -> np.ndarray:
    """A function of one variable as two rows: its rising arguments, and its values.

    `arguments` are the names that its first column is likely to have. If a list is given as
    `units`, the columns are converted to SI, and the two units that they had are added to it.
    `loose_units` are those that stand in no brackets.
    """
    said: Remarks = [] if remarks is None else remarks
    place = f"{key}: {source}" if isinstance(source, Path) else key
    content = content_of(key, source) if isinstance(source, Path) else _typed(key, source, name)
    names = _column_names(content, [name, *arguments])
    is_ordered = not (isinstance(source, Path) and isinstance(content, Mapping))
    bare = {
        label: loose_unit(label)[0] if label not in (name, *arguments) else label for label in names
    }
    labels = dict(
        zip(bare.values() if len({*bare.values()}) == len(bare) else bare, bare, strict=True)
    )
    pair = [
        labels.get(label, label)
        for label in _chosen(place, [*labels], name, arguments, is_ordered, said)
    ]
    table = columns_of(place, content, pair[:1], pair[1:], said)
    if units is not None:
        loose = {
            label: loose_unit(label)[1]
            for label in pair
            if loose_units and label not in (name, *arguments)
        }
        said += [
            f"{place}: the column '{label}' is read in {text}. If it is not, rename it."
            for label, text in loose.items()
            if text and label.endswith(f"_{text}") and unit_of(clean(text)).scale != 1
        ]
        table.units = {label: text for label, text in loose.items() if text} | table.units
        units += map(table.convert(key).get, pair)
    if remarks is None:
        warnings_among(said)
    rows = np.unique(np.column_stack([table[n] for n in pair])[~np.isnan(table[pair[1]])], axis=0).T
    if len(twice := rows[0, 1:][np.diff(rows[0]) == 0]):
        raise InputError(
            f"{key}: it is not a function, as {pair[0]} = {twice[0]:g} has two values. Remove one, "
            "or move it a little to make a steep ramp."
        )
    if rows.shape[1] < 2:
        raise InputError(f"{key}: a curve needs two rows at least. Add one.")
    return np.ascontiguousarray(rows)


def _typed(key: str, source: Any, name: str) -> Mapping[str, Any]:
    """Columns by name, from those or from pairs: {0: 1, 2: 5} or [[0, 1], [2, 5]]."""
    if isinstance(source, Mapping) and any(
        isinstance(c, list | np.ndarray) for c in source.values()
    ):
        return {str(column): values for column, values in source.items()}
    pairs = list(source.items()) if isinstance(source, Mapping) else source
    if not isinstance(pairs, list) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise InputError(
            f"{key}: give the path of a table with two columns, or pairs, as in [[0, 1], [2, 5]]."
        )
    return {"argument": [pair[0] for pair in pairs], name: [pair[1] for pair in pairs]}


def _column_names(content: Content, likely: Sequence[str]) -> list[str]:
    if isinstance(content, Mapping):
        sizes = {
            name_and_unit(name)[0]: np.size(np.asarray(array, object))
            if isinstance(array, list)
            else np.size(array)
            for name, array in content.items()
        }
        return [name for name, size in sizes.items() if size > 1] or list(content)
    sheets = sorted(content, key=lambda sheet: sheet.is_hidden)
    headers = [names for sheet in sheets if (names := header_of(sheet.text, likely))]
    return next(
        (header for header in headers if likely[0] in header), headers[0] if headers else []
    )


def _chosen(
    place: str,
    names: list[str],
    name: str,
    arguments: Sequence[str],
    is_ordered: bool,
    remarks: Remarks,
) -> list[str]:
    """The argument's column and the values'. Names decide, and failing those the order."""
    if len(names) < 2:
        return ["argument", name]
    data = [column for column in names if not _ROW_NUMBER.fullmatch(column) or column == name]
    data = data if len(data) > 1 else names
    alike = [c for c in data if c.casefold() == name.casefold() and c not in arguments]
    values = name if name in data else next(iter(alike), None)
    others = [column for column in data if column != values]
    named = [c for argument in arguments for c in others if c == argument]
    named += [c for a in arguments for c in others if len(c) > 1 and c.casefold() == a.casefold()]
    argument = [*named, *others][0]
    if values is None:
        if len(others) > 2:
            raise InputError(
                f"{place}: it has {len(names)} columns. Name the one with the values '{name}'."
            )
        values = next(column for column in others if column != argument)
    if not named and (len(data) > 2 or (not is_ordered and values in others)):
        remarks.append(
            f"{place}: the column '{values}' is read as a function of '{argument}'. If that is "
            f"wrong, name the argument's column '{[*arguments, 'x'][0]}' and the values' '{name}'."
        )
    return [argument, values]
