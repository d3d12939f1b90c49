"""The one reader of tables: points, observations, references and measured curves."""

import contextlib
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fipinn_jax.errors import InputError, check_keys
from fipinn_jax.files import read_text
from fipinn_jax.problem.text_tables import Columns, header_of, match_names, parse_text

MAX_TABLE_BYTES = 100 * 2**20
BINARY = (".xlsx", ".xlsm", ".npy", ".npz", ".mat")
_UNREAD = {".xls": ".xlsx", ".ods": ".xlsx", ".pkl": ".npz", ".pickle": ".npz", ".h5": ".npz"}
_UNREAD |= {".parquet": "CSV", ".feather": "CSV", ".rds": "CSV", ".rdata": "CSV"}

Source = Path | Mapping[str, Any]


def read_table(
    key: str,
    source: Source,
    required: Sequence[str],
    values: Sequence[str] = (),
    remarks: list[str] | None = None,
) -> Columns:
    """Columns by name: all of `required`, and at least one of `values`, where gaps are NaN.

    What could be read but may have been meant otherwise is added to `remarks`.
    """
    remarks = [] if remarks is None else remarks
    if isinstance(source, Mapping):
        check_keys(key, source, [*required, *values], required)
        return _from_arrays(key, source, required, values, remarks)
    place, content = f"{key}: {source}", _content(key, source)
    if isinstance(content, Mapping):
        table = _from_arrays(place, content, required, values, remarks)
    else:
        table = _from_sheets(place, content, required, values, remarks)
    if values and all(np.isnan(table[name]).all() for name in values if name in table):
        raise InputError(f"{place}: no cell holds a value of {', '.join(values)}. Fill some in.")
    return table


def read_curve(key: str, source: Any, name: str) -> np.ndarray:
    """A function of one variable as two rows: its rising arguments, and its values."""
    if not isinstance(source, Path | Mapping):
        raise InputError(f"{key}: give the path of a table with two columns.")
    content = source if isinstance(source, Mapping) else _content(key, source)
    names = list(content) if isinstance(content, Mapping) else header_of(content[0])
    own = [column for column in names if column.casefold() == name.casefold()][:1]
    if len(names) > 2 and not own:
        raise InputError(
            f"{key}: it has {len(names)} columns. Name the one with the values '{name}'."
        )
    pair = [next(n for n in names if n not in own), *own] if own and len(names) > 1 else names
    pair = pair if len(pair) == 2 else ["argument", name]
    table = read_table(
        key,
        source if isinstance(source, Path) else {n: source.get(n) for n in pair},
        pair[:1],
        pair[1:],
    )
    rows = np.unique(np.column_stack([table[n] for n in pair])[~np.isnan(table[pair[1]])], axis=0).T
    if len(twice := rows[0, 1:][np.diff(rows[0]) == 0]):
        raise InputError(
            f"{key}: it is not a function, as {pair[0]} = {twice[0]:g} has two values. Remove one, "
            "or move it a little to make a steep ramp."
        )
    if rows.shape[1] < 2:
        raise InputError(f"{key}: a curve needs two rows at least. Add one.")
    return np.ascontiguousarray(rows)


def _content(key: str, path: Path) -> Mapping[str, Any] | list[str]:
    """Arrays by name, or the text of each sheet."""
    suffix = path.suffix.lower()
    if suffix in _UNREAD:
        raise InputError(
            f"{key}: {path}: {suffix} files are not read. Save it as {_UNREAD[suffix]}."
        )
    if suffix not in BINARY or not path.is_file():
        return [read_text(key, path, MAX_TABLE_BYTES)]
    with _reading(f"{key}: {path}", suffix), path.open("rb") as file:
        size = path.stat().st_size
        if zipfile.is_zipfile(file) and suffix != ".npy":
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist()) // 4
        if size > MAX_TABLE_BYTES:
            raise InputError(
                f"{key}: {path} is over {MAX_TABLE_BYTES >> 20} MB. Use a smaller file."
            )
        file.seek(0)
        if suffix.startswith(".xls"):
            return _sheets(file)
        if suffix == ".mat":
            import scipy.io

            if (
                sum(np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(file))
                > MAX_TABLE_BYTES / 2
            ):
                raise InputError(f"{key}: {path} holds too many numbers. Use a smaller file.")
            stored = scipy.io.loadmat(file, simplify_cells=True)
            arrays = {name: value for name, value in stored.items() if not name.startswith("__")}
        else:
            stored = np.load(file, allow_pickle=False)
            arrays = {"": stored} if isinstance(stored, np.ndarray) else dict(stored)
    only = next(iter(arrays.values())) if len(arrays) == 1 else None
    if isinstance(only, np.ndarray) and only.dtype.names:
        return {name: only[name] for name in only.dtype.names}
    return only if isinstance(only, dict) else arrays


@contextlib.contextmanager
def _reading(place: str, suffix: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no numbers
            yield
    except InputError:
        raise
    except Exception as error:
        fix = {".mat": "Save it with save(..., '-v7').", ".npy": "Save plain numbers, not objects."}
        raise InputError(
            f"{place}: not a readable {suffix} file ({str(error)[:60]}). "
            f"{fix.get(suffix.replace('npz', 'npy'), 'Save it again, or as CSV.')}"
        ) from None


def _sheets(file: Any) -> list[str]:
    import openpyxl

    def text(cell: Any) -> str:
        return "" if cell is None else " ".join(str(cell).split())

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    sheets = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()
        # The last tab says what separates the cells, also where there is one column.
        sheets.append("\n".join("\t".join(map(text, row)) + "\t" for row in sheet.values))
    return [sheet for sheet in sheets if sheet.strip()] or [""]


def _from_sheets(
    place: str,
    sheets: list[str],
    required: Sequence[str],
    values: Sequence[str],
    remarks: list[str],
) -> Columns:
    tables, errors = [], []
    for text in sheets:
        try:
            tables.append(parse_text(place, text, required, values, remarks))
        except InputError as error:
            errors.append(error)
    if len(tables) > 1:
        raise InputError(f"{place}: {len(tables)} sheets hold such a table. Keep one of them.")
    if not tables:
        raise min(errors, key=lambda error: "no header" in str(error))
    return tables[0]


def _from_arrays(
    place: str,
    arrays: Mapping[str, Any],
    required: Sequence[str],
    values: Sequence[str],
    remarks: list[str],
) -> Columns:
    names, stored = [*required, *values], list(arrays)
    found = {
        name: arrays[stored[i]] for name, i in match_names(place, stored, names, remarks).items()
    }
    if not set(required) <= set(found) or (values and len(found) == len(required)):
        only = np.asarray(arrays[stored[0]] if len(stored) == 1 else (), object)
        only = only[:, None] if only.ndim == 1 and len(names) == 1 else only
        if only.ndim != 2 or only.shape[1] != len(names):
            held = (
                f"an array of shape {only.shape}"
                if len(stored) == 1
                else ", ".join(map(str, stored[:8]))
            )
            raise InputError(
                f"{place}: it holds {held or 'nothing'}. Give arrays named {', '.join(names)}, or "
                f"one array with those {len(names)} columns."
            )
        found = dict(zip(names, np.asarray(arrays[stored[0]]).reshape(only.shape).T, strict=True))
    try:
        if any(np.iscomplexobj(array) and np.any(np.imag(array)) for array in found.values()):
            raise TypeError
        table = {
            name: np.squeeze(np.asarray(np.real(array), float)) for name, array in found.items()
        }
    except (TypeError, ValueError):
        raise InputError(f"{place}: give lists of real numbers for {', '.join(found)}.") from None
    table = _on_grid(place, table, required)
    if len({array.shape for array in table.values()}) > 1 or not table[required[0]].size:
        raise InputError(f"{place}: give equally long lists of numbers for {', '.join(table)}.")
    for name, array in table.items():
        if np.isinf(array).any() or (name in required and np.isnan(array).any()):
            raise InputError(
                f"{place}: '{name}' holds a number that is not finite. Remove that entry."
            )
    return {name: array.ravel() for name, array in table.items()}


def _on_grid(place: str, table: Columns, required: Sequence[str]) -> Columns:
    """Values over a grid that is given by its ticks, as MATLAB files often hold them."""
    ticks, rest = (
        [table[name] for name in required],
        {n: a for n, a in table.items() if n not in required},
    )
    sizes = [len(tick) if tick.ndim == 1 else -1 for tick in ticks]
    if len(sizes) < 2 or not rest or any(sorted(a.shape) != sorted(sizes) for a in rest.values()):
        return table
    if len(set(sizes)) < len(sizes):
        raise InputError(
            f"{place}: the grid is as long in two directions, so its order is unclear. Save "
            f"{', '.join(required)} at full size, as meshgrid makes them."
        )
    grid = dict(zip(required, np.meshgrid(*ticks, indexing="ij"), strict=True))
    return grid | {n: a.transpose([a.shape.index(size) for size in sizes]) for n, a in rest.items()}
