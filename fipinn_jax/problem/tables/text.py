"""Tables as text, however they were saved. They are read in chunks, to spare memory."""

import contextlib
import csv
import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fipinn_jax.errors import InputError, Remarks
from fipinn_jax.problem.tables.units import ColumnsWithUnits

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

_CHUNK = 2**16
"""Letters that are read at a time. One odd cell sends only its own chunk down the slow way."""
_ENOUGH_CELLS = 20_000
"""Of those that follow a cell which proves the decimal mark, so many are searched for the other."""
_LONGEST_HEADER = 2**17
_UNITS = re.compile(r"(?<=[\w)])(?: *\[([^][]*)\]|(?: +|(?<!\bre)(?<!\bim))\(([^()]*)\))")

NumberedLine = tuple[int, str]


class NoHeader(InputError):
    """The text is no table of the wanted columns, rather than one with a fault."""


class _Layout(NamedTuple):
    start: int
    """How many lines, blank ones aside, come before the data."""
    delimiter: str
    width: int
    columns: dict[str, int]


def parse_text(
    place: str, text: str, required: Sequence[str], values: Sequence[str], remarks: Remarks
) -> ColumnsWithUnits:
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    try:
        top = list(itertools.islice(_lines(text), 2 * _HEADER_SEARCH))
        layout = _find_layout(place, top, required, values, remarks)
        first = top[layout.start - 1][0] + 1 if layout.start else 1
        table = _numbers(place, text, first, layout, required, values)
    except csv.Error:
        raise InputError(f"{place}: a cell is far too long. Check its quotation marks.") from None
    if not len(table):
        raise InputError(f"{place}: no rows under the header. Add at least one.")
    units = _stated_units([line for _, line in top[: layout.start]], [*layout.columns])
    return ColumnsWithUnits(dict(zip(layout.columns, table.T, strict=True)), units)


def _stated_units(above: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """In brackets after a name, or in a row under the header."""
    for depth, delimiter in itertools.product((1, 2)[: len(above)], _DELIMITERS):
        header = above[-depth][:_LONGEST_HEADER].lstrip("#% ")
        try:
            columns = match_names("", _names(header, delimiter), names, [])
        except InputError:  # a row of units may spell a name twice, as in s,V,V
            continue
        if len(columns) < len(names):
            continue
        # A unit may hold the delimiter, so it goes through the split as digits.
        coded = _UNITS.sub(
            lambda match: f"\1{(match[1] or match[2] or '').encode().hex()}\1", header
        )
        cells = _split(re.sub(r" *@ *\w+=[^\s,;]+", "", coded), delimiter)
        units = {
            i: bytes.fromhex([*cell.split("\1"), ""][1]).decode() for i, cell in enumerate(cells)
        }
        for i, cell in enumerate(_split(above[-1], delimiter) if depth == 2 else ()):
            below = re.sub(r"^[\[(](.*)[\])]$", r"\1", cell).strip()
            if below not in ("", "-") or not units.get(i):
                units[i] = below
        return {name: units[i].strip() for name, i in columns.items() if i in units}
    return {}


def _numbers(
    place: str,
    text: str,
    first: int,
    layout: _Layout,
    required: Sequence[str],
    values: Sequence[str],
) -> np.ndarray:
    """The wanted columns, from line number `first` on."""
    columns, delimiter = layout.columns, layout.delimiter

    def rows(number: int, chunk: str) -> Iterator[tuple[int, list[str]]]:
        return _rows(place, _lines(chunk, number), layout, required)

    def may_have_mark(chunk: str) -> bool:
        return "." in chunk or ("," in chunk and (delimiter != "," or '"' in chunk))

    @functools.cache
    def mark() -> str:
        marked = (rows(*chunk) for chunk in _chunks(text, first) if may_have_mark(chunk[1]))
        cells = ((n, row[i]) for rows_of in marked for n, row in rows_of for i in columns.values())
        return _decimal_mark(place, cells, delimiter)

    parts = [np.empty((0, len(columns)))]
    may_have_commas = delimiter == ";" or (delimiter != "," and "," in text)
    for number, chunk in _chunks(text, first):
        part = _plain_numbers(chunk, layout, mark() if may_have_commas else ".", required)
        if part is None:
            cells = (
                _number(place, n, name, row[i], mark(), name in values)
                for n, row in rows(number, chunk)
                for name, i in columns.items()
            )
            part = np.fromiter(cells, float).reshape(-1, len(columns))
        parts.append(part)
    return np.concatenate(parts)


def header_of(text: str, likely: Sequence[str] = ()) -> list[str]:
    """The names above the first row of numbers, if there are any. Some may be known as `likely`."""
    top = text[: _HEADER_SEARCH * _LONGEST_HEADER].translate(_TYPOGRAPHY)
    lines = list(itertools.islice(_lines(top), _HEADER_SEARCH))
    for index, (_, line) in enumerate(lines):
        for delimiter in _DELIMITERS if not _is_comment(line) else ():
            cells = _split(line[:_LONGEST_HEADER], delimiter)
            if sum(map(_is_number, cells)) >= 2:
                return _header_among(lines[max(index - 2, 0) : index], cells, delimiter, likely)
    return []


def _header_among(
    above: Sequence[NumberedLine], cells: Sequence[str], delimiter: str, likely: Sequence[str]
) -> list[str]:
    """Two lines above the numbers are a title and a header, or a header and its units."""
    fitting = []
    for number, line in above:
        for separator in (delimiter, " ") if _is_comment(line) else (delimiter,):
            names = _names(line, separator)
            if len(names) == len(cells) and sum(map(bool, names)) >= 2:
                pairs = zip(names, cells, strict=True)
                numeric = [n for n, cell in pairs if n and (n in likely or not cell[:1].isalpha())]
                fitting.append((number, numeric))
                break
    if not fitting:
        return []
    # A row of units lies just under its header, and comments have none.
    has_units = fitting[-1][0] == fitting[0][0] + 1 and not _is_comment(above[-1][1])
    headers = [names for _, names in (fitting if has_units else fitting[::-1])]
    return max(headers, key=lambda names: len(set(names) & set(likely)))


def _lines(text: str, first: int = 1) -> Iterator[NumberedLine]:
    for number, line in enumerate(re.finditer("^.*$", text, re.MULTILINE), first):
        if line[0].strip(' \t,;|"'):
            yield number, line[0]


def _chunks(text: str, first: int) -> Iterator[NumberedLine]:
    """Whole lines from number `first` on, a few at a time, with the number of the first of them."""
    start = 0
    for _ in range(first - 1):
        start = text.find("\n", start) + 1 or len(text)
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield first, (chunk := text[start:end])
        start, first = end, first + chunk.count("\n")


def _plain_numbers(
    chunk: str, layout: _Layout, mark: str, required: Sequence[str]
) -> np.ndarray | None:
    """Most rows of a large table are regular, and NumPy reads those ten times faster."""
    _, delimiter, width, columns = layout
    chunk = chunk.strip("\n")
    if not chunk.strip() or any(odd in chunk for odd in '#%"' + ("." if mark == "," else "")):
        return None
    chunk = chunk.replace(",", ".") if mark == "," else chunk
    if delimiter == " ":
        lines = chunk.split("\n")
        widths = {len(line.split()) for line in lines}
    else:
        ends = re.escape(delimiter)
        lines = re.sub(rf"{ends}(?=[{ends}\n]|$)", f"{delimiter}nan", chunk).split("\n")
        widths = {line.count(delimiter) + 1 for line in lines}
    with contextlib.suppress(ValueError):
        if widths == {width}:
            options: Any = {
                "delimiter": delimiter.strip(" ") or None,
                "usecols": [*columns.values()],
            }
            part = np.loadtxt(lines, comments=None, ndmin=2, **options)
            has_gaps = np.isnan(part[:, [name in required for name in columns]]).any()
            return None if has_gaps or np.isinf(part).any() else part
    return None


def _rows(
    place: str, lines: Iterable[NumberedLine], layout: _Layout, required: Sequence[str]
) -> Iterator[tuple[int, list[str]]]:
    _, delimiter, width, columns = layout
    for number, line in lines:
        cells = _split(line, delimiter)
        if _is_comment(line) and not _is_labelled(cells, layout):
            continue
        # With spaces between cells, a short row does not say which of them is missing.
        short = len(cells) <= max(columns[name] for name in required) or delimiter == " "
        if any(cells[width:]) or (len(cells) < width and short):
            raise InputError(
                f"{place}, line {number}: {len(cells)} cells where {width} were expected. "
                "Complete the row; with decimal commas, separate cells by ';'."
            )
        yield number, cells + [""] * (width - len(cells))


def _is_labelled(cells: Sequence[str], layout: _Layout) -> bool:
    """Whether a line that starts with '#' is a whole row with a label, such as #1."""
    if (
        len(cells) != layout.width
        or 0 in layout.columns.values()
        or not re.fullmatch(r"#\w+", cells[0])
    ):
        return False
    return all(_is_number(cells[i]) for i in layout.columns.values())


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _is_comment(line: str) -> bool:
    """A spreadsheet's error, such as #DIV/0! or ####, starts a row of data and not a comment."""
    return line.lstrip().startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line.lstrip())


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("'") for cell in cells]


def _names(line: str, delimiter: str) -> list[str]:
    """Units in brackets belong to the name before them, and so does COMSOL's '@ t=1'.

    The brackets of re(u) and im(u) are part of the name.
    """
    bare = _UNITS.sub("", line[:_LONGEST_HEADER].lstrip("#% "))
    return _split(re.sub(r"(?<! ) *@ *\w+=[^\s,;]+(, \w+=[^\s,;]+)*", "", bare), delimiter)


def _find_layout(
    place: str,
    lines: Sequence[NumberedLine],
    required: Sequence[str],
    values: Sequence[str],
    remarks: Remarks,
) -> _Layout:
    names, found = [*required, *values], None
    for index, (_, line) in enumerate(lines[:_HEADER_SEARCH]):
        for delimiter in _DELIMITERS:
            cells = _names(line, delimiter)
            columns = match_names(place, cells, names, said := Remarks())
            if not set(required) <= set(columns) or (values and not set(values) & set(columns)):
                continue
            header = _Layout(index + 1, delimiter, len(cells), columns)
            if layout := _below(place, lines, header, required):
                found = layout, said
                break
        # Among comments the header is the last that names the columns, just above the numbers.
        if found and not _is_comment(line):
            break
    if found:
        remarks += found[1]
        return found[0]
    number, data = next((entry for entry in lines if not _is_comment(entry[1])), (0, ""))
    for delimiter in _DELIMITERS:
        cells = _split(data.rstrip("\t"), delimiter)
        blank = sum(1 for _ in itertools.takewhile(lambda cell: not cell, cells))
        cells = cells[blank:]
        # A comment might be a header that names the columns in another order.
        if all(map(_is_number, cells)) and len(cells) == len(names) and data == lines[0][1]:
            if len(cells) > 1 and cells == [str(i) for i in range(len(cells))]:
                remarks.append(
                    f"{place}, line {number}: '{data.strip()}' is read as a row of data. If it is "
                    f"the header that pandas writes, replace it by {delimiter.join(names)}."
                )
            return _Layout(
                0, delimiter, blank + len(names), {n: i for i, n in enumerate(names, blank)}
            )
    wanted = ", ".join(required) + (f" and one of {', '.join(values)}" if values else "")
    start = f"it starts with '{lines[0][1][:60]}'" if lines else "it is empty"
    raise NoHeader(f"{place}: no header above the numbers names {wanted}; {start}. Add one.")


def _below(
    place: str, lines: Sequence[NumberedLine], layout: _Layout, required: Sequence[str]
) -> _Layout | None:
    """The layout of the data under a line of names; None if it is a title that mentions them."""
    start, delimiter, width, columns = layout
    rows = [
        line
        for _, line in lines[start:]
        if not _is_comment(line) or _is_labelled(_split(line, delimiter), layout)
    ]
    if not rows:
        return layout
    if not any(re.match(r"[-+]?[.,]?\d", cell) for cell in _split(rows[0], delimiter)):
        units = _split(lines[start][1], delimiter)
        is_units = len(units) == width and not set(required) <= set(
            match_names(place, units, required, [])
        )
        has_data = len(rows) < 2 or any(
            re.match(r"[-+]?[.,]?\d", c) for c in _split(rows[1], delimiter)
        )
        return layout._replace(start=start + 1) if is_units and has_data else None
    first, header = _split(rows[0], delimiter), lines[start - 1][1]
    if len(first) == width:
        return layout
    if _is_comment(header):
        # NumPy writes a header as it is given, whatever separates the numbers.
        blank = not _names(header, delimiter)[0]
        for other in _DELIMITERS:
            if len(cells := _split(rows[0], other)) == width - blank and all(
                map(_is_number, cells)
            ):
                return _Layout(
                    start, other, len(cells), {name: i - blank for name, i in columns.items()}
                )
    labels = [_split(row, delimiter)[0] for row in rows]
    is_counted = (
        len(rows) > 1 and labels == [str(i + 1) for i in range(len(rows))] and delimiter != ","
    )
    if len(first) == width + 1 and first[-1] and (rows[0].lstrip().startswith('"') or is_counted):
        # R gives its row names no header.
        return _Layout(start, delimiter, width + 1, {name: i + 1 for name, i in columns.items()})
    return layout


def match_names(
    place: str, cells: Sequence[str], names: Sequence[str], remarks: Remarks
) -> dict[str, int]:
    """Match by exact name first, so that `t` and `T` can both be columns."""
    columns, folded = {}, [str(cell).casefold() for cell in cells]
    for name in names:
        found = [i for i, cell in enumerate(cells) if cell == name]
        if not found and name == "t" and "time" not in names:
            found = [i for i, cell in enumerate(folded) if cell == "time"]
        if not found and sum(other.casefold() == name.casefold() for other in names) == 1:
            found = [i for i, cell in enumerate(folded) if cell == name.casefold()]
            if found and len(name) == 1 and set(cells) & set(names):
                remarks.append(
                    f"{place}: the column '{cells[found[0]]}' is read as '{name}'. If it is "
                    f"something else, add a column '{name}'."
                )
        if len(found) > 1:
            raise InputError(
                f"{place}: {len(found)} columns could be '{name}'. Rename all but one."
            )
        if found:
            columns[name] = found[0]
    return columns


def _decimal_mark(place: str, cells: Iterable[NumberedLine], delimiter: str) -> str:
    """Decide between 1.5 and 1,5 from the cells that can be read in one way only."""
    proof: dict[str, NumberedLine] = {}
    doubt: dict[str, NumberedLine] = {}
    last = math.inf
    for count, (number, cell) in enumerate(cells):
        if count > last:
            break
        last = min(last, count + _ENOUGH_CELLS) if proof else last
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
