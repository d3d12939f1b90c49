"""The one reader of tables: points, observations and references."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fipinn_jax.errors import InputError, check_keys
from fipinn_jax.files import read_text

MAX_TABLE_BYTES = 100 * 2**20
_HEADER_SEARCH = 50
_DELIMITERS = (";", "\t", ",", "|", " ")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u201c\u201d", '"')
    | {"\u200b": ""}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|n/a|NV|[A-Z/0]+[!?]|#+(?=[,;\t]))")
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+" for mark in ".,"}

Line = tuple[int, str]


def read_table(
    key: str, source: Path | Mapping[str, Any], required: Sequence[str], values: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Columns by name: all of `required`, and at least one of `values`, where gaps are NaN."""
    if isinstance(source, Mapping):
        return _from_columns(key, source, required, values)
    text = read_text(key, source, MAX_TABLE_BYTES).translate(_TYPOGRAPHY)
    place = f"{key}: {source}"
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    try:
        start, delimiter, width, columns = _find_layout(place, lines, required, values)
        rows = [(n, _split(line, delimiter)) for n, line in lines[start:] if not _is_comment(line)]
    except csv.Error:
        raise InputError(f"{place}: a cell is far too long. Check its quotation marks.") from None
    if not rows:
        raise InputError(f"{place}: no rows under the header. Add at least one.")
    for number, cells in rows:
        # With spaces between cells, a short row does not say which of them is missing.
        short = len(cells) <= max(columns[name] for name in required) or delimiter == " "
        if any(cells[width:]) or (len(cells) < width and short):
            raise InputError(
                f"{place}, line {number}: {len(cells)} cells where {width} were expected. "
                "Complete the row; with decimal commas, separate cells by ';'."
            )
        cells += [""] * (width - len(cells))
    used = [(number, cells[column]) for number, cells in rows for column in columns.values()]
    mark = _decimal_mark(place, used, delimiter)
    table = {
        name: np.array([_number(place, n, name, row[i], mark, name in values) for n, row in rows])
        for name, i in columns.items()
    }
    if values and all(np.isnan(table[name]).all() for name in values if name in table):
        raise InputError(f"{place}: no cell holds a value of {', '.join(values)}. Fill some in.")
    return table


def _is_comment(line: str) -> bool:
    """A spreadsheet's error, such as #DIV/0! or ####, starts a row of data and not a comment."""
    return line.lstrip().startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line.lstrip())


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells]


def _find_layout(
    place: str, lines: Sequence[Line], required: Sequence[str], values: Sequence[str]
) -> tuple[int, str, int, dict[str, int]]:
    """The first data line, the delimiter, the number of columns and the column of each name."""
    names = [*required, *values]
    for index, (_, line) in enumerate(lines[:_HEADER_SEARCH]):
        for delimiter in _DELIMITERS:
            # Units in brackets belong to the name before them.
            bare = re.sub(r"(?<=\w) *(\([^()]*\)|\[[^][]*\])", "", line.lstrip("#% "))
            cells = _split(bare, delimiter)
            columns = _match(place, cells, names)
            complete = set(required) <= set(columns) and (not values or set(values) & set(columns))
            if not complete:
                continue
            if _has_numbers(lines[index + 1 :], delimiter):
                return index + 1, delimiter, len(cells), columns
            below = _split(lines[index + 1][1], delimiter)
            is_units = not set(required) <= set(_match(place, below, names))
            if (
                is_units
                and len(below) == len(cells)
                and _has_numbers(lines[index + 2 :], delimiter)
            ):
                return index + 2, delimiter, len(cells), columns
    data = next((line for _, line in lines if not _is_comment(line)), "")
    for delimiter in _DELIMITERS:
        cells = _split(data, delimiter)
        numeric = all(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in cells)
        # A comment might be a header that names the columns in another order.
        if numeric and len(cells) == len(names) and data == lines[0][1]:
            return 0, delimiter, len(names), {name: i for i, name in enumerate(names)}
    wanted = ", ".join(required) + (f" and one of {', '.join(values)}" if values else "")
    found = f"it starts with '{lines[0][1][:60]}'" if lines else "it is empty"
    raise InputError(f"{place}: no header above the numbers names {wanted}; {found}. Add one.")


def _has_numbers(lines: Sequence[Line], delimiter: str) -> bool:
    """Whether data follows, which tells a header from a title that mentions the same names."""
    line = next((line for _, line in lines if not _is_comment(line)), "0")
    return any(re.match(r"[-+]?[.,]?\d", cell) for cell in _split(line, delimiter))


def _match(place: str, cells: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """Match by exact name first, so that `t` and `T` can both be columns."""
    columns = {}
    for name in names:
        found = [i for i, cell in enumerate(cells) if cell == name]
        if not found and sum(other.casefold() == name.casefold() for other in names) == 1:
            found = [i for i, cell in enumerate(cells) if cell.casefold() == name.casefold()]
        if len(found) > 1:
            raise InputError(
                f"{place}: {len(found)} columns could be '{name}'. Rename all but one."
            )
        if found:
            columns[name] = found[0]
    return columns


def _decimal_mark(place: str, cells: Sequence[Line], delimiter: str) -> str:
    """Decide between 1.5 and 1,5 from the cells that can be read in one way only."""
    proof: dict[str, Line] = {}
    doubt: dict[str, Line] = {}
    for number, cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in cell and mark not in proof:
            (doubt if re.fullmatch(_GROUPED[mark], cell) else proof).setdefault(
                mark, (number, cell)
            )
    if len(proof) == 2:
        (first, dotted), (second, comma) = proof["."], proof[","]
        raise InputError(
            f"{place}: line {first} has '{dotted[:30]}' and line {second} has '{comma[:30]}'. "
            "Use one decimal mark throughout."
        )
    unclear = doubt.get(",") or (doubt.get(".") if delimiter == ";" else None)
    if unclear and not proof:
        raise InputError(
            f"{place}, line {unclear[0]}: '{unclear[1]}' may be a decimal or have a thousands "
            "separator. Write numbers as 1234.5, with commas between cells."
        )
    return next(iter(proof), ".")


def _number(place: str, line: int, name: str, cell: str, mark: str, may_lack: bool) -> float:
    if may_lack and cell.casefold() in _MISSING:
        return np.nan
    whole, _, fraction = cell.partition(mark)
    grouping = "," if mark == "." else "."
    if not whole.lstrip("+-").isdigit():
        spaced = re.sub("[ ']", grouping, whole)
        if re.fullmatch(_GROUPED[grouping], spaced) and (fraction or spaced != whole):
            whole = spaced.replace(grouping, "")
    plain = f"{whole}.{fraction}" if mark in cell else whole
    if _NUMBER.fullmatch(plain) and (mark == "." or "." not in whole):
        value = float(plain.lower().replace("d", "e"))
        if np.isfinite(value):
            return value
    raise InputError(
        f"{place}, line {line}: '{cell[:30]}' under '{name}' is not a plain finite number. "
        "Correct it or remove the row."
    )


def _from_columns(
    key: str, source: Mapping[str, Any], required: Sequence[str], values: Sequence[str]
) -> dict[str, np.ndarray]:
    check_keys(key, source, [*required, *values], required)
    try:
        table = np.array(list(source.values()), float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.size == 0 or len(table) == len(required) or np.isinf(table).any():
        raise InputError(f"{key}: give equally long lists of numbers, one of them for an unknown.")
    columns = dict(zip(source, table, strict=True))
    if any(np.isnan(columns[name]).any() for name in required):
        raise InputError(f"{key}: a coordinate is NaN. Remove that entry.")
    return columns
