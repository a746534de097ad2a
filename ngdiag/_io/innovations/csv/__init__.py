"""CSV and its relatives, as spreadsheets and scripts save them."""

import csv
import itertools
import re
import unicodedata
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngdiag._base.errors import NgdiagError, warn
from ngdiag._io.innovations import columns, foreign
from ngdiag._io.innovations.columns import FLAGS, INGREDIENTS, MEASUREMENTS, Request, Table

_BLANKS = r"\s+"
_DELIMITERS = (";", "\t", ",", "|", _BLANKS)  # the first also serves a file of one column
_SAMPLE_LINES, _TITLE_LINES = 2000, 200
_DASHES = ("-", "--", "–", "—")
_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#num!", "#value!", "#ref!")
_ABSENT = ("", "?", "na", "n/a", "nan", "null", "none", "missing", *_DASHES, *_SPREADSHEET_ERRORS)
_ABSENT_AS_SPELLED = sorted({form for w in _ABSENT for form in (w, w.upper(), w.title(), "NaN")})
_SUMMARY = re.compile(r"\s*(grand )?(total|sum|mean|average)s?\b\W*$", re.IGNORECASE)
_NUMERIC_LABELS = ("pressure", "height", "latitude", "longitude", "channel", "varno")


class _Dialect(NamedTuple):
    delimiter: str
    header_line: int
    names: list[str]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _BLANKS:
        line, delimiter = " ".join(line.split()), " "
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_dialect(lines: list[str], request: Request) -> _Dialect:
    """The line and separator that give the most convincing heading; of equals, the first."""

    def merit(dialect: _Dialect) -> tuple[int, ...]:
        below = lines[dialect.header_line : dialect.header_line + 5]
        aligned = sum(len(_split(line, dialect.delimiter)) == len(dialect.names) for line in below)
        return (
            columns.holds_departures(dialect.names, request),
            columns.count_recognised(dialect.names, request),
            aligned > len(below) / 2,
            sum(any(map(str.isalpha, name)) for name in dialect.names),
            bool(below and re.search(r"\d", below[0])),
        )

    dialects = [
        _Dialect(delimiter, number, _split(line.lstrip("#% "), delimiter))
        for number, line in enumerate(lines[:_TITLE_LINES], 1)
        for delimiter in _DELIMITERS
        if delimiter != _BLANKS or not re.search(r"[;,|]", line)
    ]
    return max(dialects, key=merit)


def _find_decimal(rows: list[list[str]], indices: list[int]) -> str:
    """The mark that the numbers prove: `0,5` and `1,2345` do, and `1,234` does not."""
    cells = [row[index] for row in rows for index in indices if index < len(row)]
    for mark, other in (".,", ",."):
        proofs = (
            rf"(?<![\d.,])0[{mark}]\d",
            rf"[{mark}](\d\d?|\d{{4,}})(?![\d.,])",
            rf"\d{{4}}[{mark}]",
            rf"[{mark}]\d+[eEdD]",
            rf"[{other}]\d{{3}}[{mark}]\d",
        )
        if any(map(re.compile("|".join(proofs)).search, cells)):
            return mark
    if doubtful := next((cell for cell in cells if re.search(r"\d,\d", cell)), None):
        raise NgdiagError(
            f"The comma in {doubtful!r} could mark decimals or thousands. Pass decimal=',' or "
            "decimal='.' (--decimal)."
        )
    return "."


def _parse(cell: object, decimal: str) -> float:
    """One number, with any grouping of thousands, minus sign or Fortran exponent."""
    if not isinstance(cell, str):
        return float(cell)  # type: ignore[arg-type]
    text = unicodedata.normalize("NFKC", cell).strip().lower()
    if text in _ABSENT:
        return np.nan
    grouping = "[ '’.]" if decimal == "," else "[ '’,]"
    text = text.replace("−", "-").replace("–", "-")
    if re.match(rf"[-+]?[1-9]\d{{0,2}}({grouping}\d{{3}})+(?!\d)", text):
        whole, mark, rest = text.partition(decimal)
        text = re.sub(grouping, "", whole) + mark + rest
    if "_" in text or (decimal == "," and "." in text):
        raise ValueError(text)
    return float(text.replace(decimal, ".").replace("d", "e"))


def _line_of(path: Path, dialect: _Dialect, row: int) -> int:
    """The line of the file on which a row starts."""
    with path.open(encoding="utf-8", errors="replace") as file:
        numbered = itertools.islice(enumerate(file, 1), dialect.header_line, None)
        return next(itertools.islice((n for n, text in numbered if text.strip()), row, None), 0)


def _as_numbers(path: Path, dialect: _Dialect, column: pd.Series, decimal: str) -> np.ndarray:
    index, cells = pd.factorize(column)
    numbers = np.full(len(cells) + 1, np.nan)
    for position, cell in enumerate(cells):
        try:
            numbers[position] = _parse(cell, decimal)
        except ValueError:
            line = _line_of(path, dialect, column.index[np.argmax(index == position)])
            raise NgdiagError(
                f"Line {line}: {cell!r} in column {column.name!r} is not a number with "
                f"{decimal!r} before its decimals. Correct or remove it, or pass another "
                "decimal= (--decimal)."
            ) from None
    return numbers[index]


def _read_rows(path: Path, dialect: _Dialect, decimal: str) -> pd.DataFrame:
    """All rows, with one spare column that shows a row longer than the heading."""
    count = len(dialect.names)
    try:
        with warnings.catch_warnings(), path.open(encoding="utf-8") as file:
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            for _ in range(dialect.header_line):  # by hand, as a title may hold a lone quote
                file.readline()
            rows = pd.read_csv(
                file,
                sep=dialect.delimiter,
                names=range(count + 1),
                index_col=False,
                decimal="." if dialect.delimiter == decimal else decimal,
                skipinitialspace=dialect.delimiter != "\t",
                na_values=_ABSENT_AS_SPELLED,
            )
        if rows.pop(count).isna().all():
            return rows.set_axis(dialect.names, axis=1)
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        pass
    with path.open(encoding="utf-8") as file:
        for number, line in itertools.islice(enumerate(file, 1), dialect.header_line, None):
            cells = _split(line, dialect.delimiter)
            if len(cells) > count + 1 or any(cells[count:]) or line.count('"') % 2:
                raise NgdiagError(
                    f"Line {number} does not fit the {count} columns of the heading. Close its "
                    "quotes, and quote any value that holds the separator, such as a decimal comma."
                )
    raise NgdiagError("The rows do not form a table. Save the file again as CSV.")


def _drop_other_rows(rows: pd.DataFrame, measured: str) -> pd.DataFrame:
    """Drop empty rows, comments, repeated headings and a spreadsheet's closing total."""
    other = rows.isna().all(axis=1).to_numpy(copy=True)
    if not pd.api.types.is_numeric_dtype(rows[measured]):
        other |= (rows[measured] == measured).to_numpy(bool, na_value=False)
    if not pd.api.types.is_numeric_dtype(first := rows.iloc[:, 0]):
        marked = [cell for cell in first.unique() if str(cell).startswith(("#", "```"))]
        remarks = first.isin(marked)
        for row in np.flatnonzero(remarks):  # unless it is data, from a station called #7
            other[row] |= not re.match(r"[-+−.,]*\d", str(rows[measured].iloc[row]))
        for last in np.flatnonzero(~other)[:-4:-1]:
            if not _SUMMARY.match(str(first.iloc[last])):
                break
            warn(f"The closing row {first.iloc[last]!r} is a summary, and was left out.")
            other[last] = True
    return rows[~other] if other.any() else rows


def _check_last_line(path: Path, dialect: _Dialect, rows: int) -> None:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**16))
        last = re.split(r"[\r\n]", file.read().decode(errors="replace"))[-1]
    found = len(_split(last, dialect.delimiter))
    if rows and re.search(r"\d", last) and last[0] != "#" and found < len(dialect.names):
        raise NgdiagError(
            f"Line {_line_of(path, dialect, rows - 1)}, the last, is cut short: it has {found} of "
            f"{len(dialect.names)} values. Copy the file again, or remove that line."
        )


def _with_distinct_names(dialect: _Dialect) -> _Dialect:
    """Number the columns without a name. Two of one name stay alike for `choose` to refuse."""
    names: list[str] = []
    for position, name in enumerate(dialect.names, 1):
        name = name or f"column_{position}"
        names.append(f"{name} (column {position})" if dialect.names.count(name) > 1 else name)
    return dialect._replace(names=names)


def read_delimited(path: Path, request: Request) -> list[Table]:
    """Read a UTF-8 table, whatever its separator, decimal mark and lines above the heading."""
    with path.open(encoding="utf-8") as file:
        lines = [line[: 2**16] for line in itertools.islice(file, _SAMPLE_LINES)]
    foreign.refuse_text(lines)
    found = _find_dialect(lines, request)
    dialect = _with_distinct_names(found)
    chosen = foreign.choose_if_known(dialect.names, request)
    strict = [name for role, name in chosen.items() if role in MEASUREMENTS | INGREDIENTS]
    sample = [_split(line, dialect.delimiter) for line in lines[dialect.header_line :]]
    lenient = [n for role, n in chosen.items() if role in (*FLAGS, *_NUMERIC_LABELS)]
    numeric = [dialect.names.index(name) for name in strict + lenient]
    decimal = request.decimal or _find_decimal(sample, numeric)
    rows = _read_rows(path, dialect, decimal)
    _check_last_line(path, dialect, len(rows))
    rows = _drop_other_rows(rows, chosen.get("departure") or chosen["observation"])
    sources = columns.with_other_columns(chosen, filter(None, found.names))
    sources = {role: name for role, name in sources.items() if name in dialect.names}
    values = {}
    for role, name in sources.items():
        values[role] = rows[name].to_numpy()
        if values[role].dtype == object and name in strict + lenient:
            try:
                values[role] = _as_numbers(path, dialect, rows[name], decimal)
            except NgdiagError as error:
                if name in strict:
                    raise
                if role in _NUMERIC_LABELS:
                    warn(f"The label {role!r} is kept as text. {error}")
    units = {role: columns.units_in(name) for role, name in sources.items()}
    return [Table("CSV", dialect.names, sources, values, units)]
