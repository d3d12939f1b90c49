"""Workbooks as text, and array files as arrays, without unpacking more than a table can hold."""

import contextlib
import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from fipinn_jax.errors import InputError

MAX_TABLE_BYTES = 100 * 2**20
BINARY = (".xlsx", ".xlsm", ".npy", ".npz", ".mat")
UNCALCULATED = "=formula"
"""Stands in a sheet's text for a formula that has no saved value."""

_MOST_UNPACKED = 4 * MAX_TABLE_BYTES
_MOST_NUMBERS = MAX_TABLE_BYTES // 2
_MOST_CELLS = 15_000_000
_MOST_SQUEEZED, _ANY_SQUEEZE = 40, 10 * 2**20
"""Sheets of measurements shrink about tenfold. Beyond the second size, far more is a bomb."""
_MOST_PARTS = 200_000
"""Arrays within the structs and cells of a .mat file, each of which is slow to build."""
_MAT_COMPRESSED, _MAT_HEADER = 15, 128
_MAT_PART = re.compile(rb"\x06\0\0\0\x08\0\0\0|\x0e\0{7}|\0\0\0\x06\0\0\0\x08")
"""The tag of an array's flags, in either byte order, or that of an empty array."""
_NOT_NUMBERS = ("sparse", "object", "function", "opaque")


class Worksheet(NamedTuple):
    text: str
    name: str = ""
    is_hidden: bool = False


class _TooLarge(Exception):
    """The argument says of what there is too much."""


def read_binary(place: str, path: Path) -> dict[str, Any] | list[Worksheet]:
    """Arrays by name, or the sheets of a workbook."""
    suffix = path.suffix.lower()
    with _reading(place, suffix), path.open("rb") as file:
        is_zipped = zipfile.is_zipfile(file) and suffix not in (".npy", ".mat")
        size = unpacked = path.stat().st_size
        if is_zipped:
            unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        if unpacked > (_MOST_UNPACKED if is_zipped else MAX_TABLE_BYTES):
            raise _TooLarge(f"is over {MAX_TABLE_BYTES >> 20} MB")
        file.seek(0)
        if suffix.startswith(".xls"):
            if unpacked > max(_MOST_SQUEEZED * size, _ANY_SQUEEZE):
                raise _TooLarge(f"unpacks to {unpacked >> 20} MB")
            return _sheets(file)
        arrays = _matlab_arrays(file) if suffix == ".mat" else _numpy_arrays(file, is_zipped)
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
    except _TooLarge as error:
        raise InputError(f"{place} {error}. Use a smaller file, with the table alone.") from None
    except Exception as error:
        fixes = {
            ".mat": "Save plain arrays, not objects such as tables, with save(..., '-v7').",
            ".npy": "Save plain numbers, not objects.",
        }
        raise InputError(
            f"{place}: not a readable {suffix} file ({str(error)[:60]}). "
            f"{fixes.get(suffix.replace('npz', 'npy'), 'Save it again, or as CSV.')}"
        ) from None


def _numpy_arrays(file: IO[bytes], is_zipped: bool) -> dict[str, Any]:
    def count(member: IO[bytes]) -> int:
        npy = np.lib.format
        is_first = npy.read_magic(member) == (1, 0)
        shape, _, kind = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(
            member
        )
        return math.prod(shape) * len(kind.names or [""])

    if is_zipped:
        archive = zipfile.ZipFile(file)
        total = sum(count(archive.open(n)) for n in archive.namelist() if n.endswith(".npy"))
    else:
        total = count(file)
    if total > _MOST_NUMBERS:
        raise _TooLarge("holds too many numbers")
    file.seek(0)
    stored = np.load(file, allow_pickle=False)
    return {"": stored} if isinstance(stored, np.ndarray) else dict(stored)


def _matlab_arrays(file: IO[bytes]) -> dict[str, Any]:
    """Sparse matrices and objects, which a saved workspace may hold too, are passed over."""
    from scipy.io import matlab

    parts: list[Any] = [file]
    if matlab.matfile_version(file)[0] == 1:  # the formats from -v6 to -v7
        parts = [part for _, part in matlab.varmats_from_mat(file)]
    arrays: dict[str, Any] = {}
    totals = np.zeros(3)
    for part in parts:
        try:
            listed = [entry for entry in matlab.whosmat(part) if entry[2] not in _NOT_NUMBERS]
        except TypeError:  # an object of a class, which has no shape
            continue
        if names := [name for name, *_ in listed if not name.startswith("__")]:
            totals += [sum(math.prod(shape) for _, shape, _ in listed), *_unpacked_size(part)]
            if (totals > [_MOST_NUMBERS, _MOST_UNPACKED, _MOST_PARTS]).any():
                raise _TooLarge("holds too many numbers or arrays")
            stored = matlab.loadmat(part, simplify_cells=True, variable_names=names)
            arrays |= {name: stored[name] for name in names}
    if not arrays:
        raise ValueError("it holds no plain array")
    return arrays


def _unpacked_size(variable: IO[bytes]) -> tuple[int, int]:
    """The bytes of one variable of a .mat file, and about how many arrays it is made of."""
    variable.seek(_MAT_HEADER)
    tag, packed = variable.read(8), variable.read()
    variable.seek(0)
    is_packed = _MAT_COMPRESSED in (int.from_bytes(tag[:4], "little"), int.from_bytes(tag[:4]))
    stream, size, parts = zlib.decompressobj(), 0, 0
    while packed and size <= _MOST_UNPACKED and parts <= _MOST_PARTS:
        piece = stream.decompress(packed, 2**22) if is_packed else packed
        size, parts = size + len(piece), parts + len(_MAT_PART.findall(piece))
        packed = stream.unconsumed_tail
    return size, parts


def _sheets(file: IO[bytes]) -> list[Worksheet]:
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    sheets, cells, letters = [], 0, 0
    for sheet, rows in zip(book.worksheets, _values(book, file), strict=True):
        lines = []
        for row in rows:
            cells += len(row)
            texts = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
            # The last tab says what separates the cells, also where there is one column.
            lines.append("\t".join(texts) + "\t")
            letters += len(lines[-1])
            if cells > _MOST_CELLS or letters > MAX_TABLE_BYTES:
                raise _TooLarge("has too many cells, counting empty ones within its rows")
        sheets.append(Worksheet("\n".join(lines), sheet.title, sheet.sheet_state != "visible"))
    return [sheet for sheet in sheets if sheet.text.strip()] or [Worksheet("")]


def _values(book: Any, file: IO[bytes]) -> Iterator[Iterator[Any]]:
    """The rows of each sheet. Only a spreadsheet program calculates formulas; libraries do not."""
    import openpyxl

    file.seek(0)
    archive = zipfile.ZipFile(content := io.BytesIO(file.read()))
    members = [name for name in archive.namelist() if "/worksheets/" in name]
    has_formulas = any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in members)
    typed = openpyxl.load_workbook(content, read_only=True) if has_formulas else book
    # XlsxWriter saves a zero for each formula, and asks for all to be calculated on opening.
    is_stale = any(
        b'fullCalcOnLoad="1"' in archive.read(name)
        for name in archive.namelist()
        if name.endswith("workbook.xml")
    )

    def value(saved: Any, cell: Any) -> Any:
        lacks_value = saved.value is None or (is_stale and saved.value == 0)
        is_uncalculated = cell.data_type == "f" and saved.data_type == "n" and lacks_value
        return UNCALCULATED if is_uncalculated else saved.value

    for sheet, formulas in zip(book.worksheets, typed.worksheets, strict=True):
        sheet.reset_dimensions()
        formulas.reset_dimensions()
        if has_formulas:
            yield (list(map(value, *pair)) for pair in zip(sheet.rows, formulas.rows, strict=True))
        else:
            yield sheet.values
