"""Tables of numbers as people save them: any usual encoding, separator, decimal mark and clutter."""

import codecs
import contextlib
import csv
import itertools
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._checks import Floats
from ..files import PathLike, existing
from ..units import SPELLINGS, factor

MAX_TEXT_BYTES = 32 << 20
MAX_ROWS = 500_000
# Titles and notes that a table of the most rows may have too.
_SPARE_LINES = 1000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|!|//)")
_NO_NUMBER = re.compile(r"(?i)[+-]?(nan|inf(inity)?)|n/?a|null|none|#.*|")
_LABEL = re.compile(r"(?i)energy|ev\b|^e\b|total|sum|mean|average|max|min")
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([eEdD][+-]?\d+)?°?")
# Either a number with three decimals, or one with a thousands separator.
_GROUP_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# NIST writes an edge's name before its row, and for a compound the element's number too.
_EDGE = re.compile(r"(?m)^[ \t]*(\d{1,3}[ \t,;]+)?(K|[LMN][1-7])(?=[ \t,;]+\d[.,]\d+[eE])")
# Nikon numbers its rows, as in "12: 3.5".
_NUMBERED = re.compile(r"(?m)^( *\d+| *Proj[a-z]*):[ \t]+")
_MOST_SETTINGS = 4
_SEPARATORS = ("\t", ";", "|", " ", ",")


def read_text(path: PathLike) -> str:
    file = existing(path)
    if not file.is_file():
        raise ValueError(f"expected a text file, but {file} is not a file")
    if (size := file.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(f"{file} has {size >> 20} MB, and the limit for a text file is {MAX_TEXT_BYTES >> 20} MB")
    raw = file.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > 0.4 * len(raw[:200]):
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every legacy code page, so only a label can come out wrong.
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"{file} is not text. Save a spreadsheet as CSV.")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "")


@dataclass(frozen=True)
class Table:
    path: Path
    values: Floats
    """`(rows, columns)`."""
    names: tuple[str, ...]
    """A label for each column, or empty strings."""
    preamble: tuple[str, ...]
    """The lines above the numbers, comments and labels included."""
    notes: tuple[str, ...] = ()
    """The comments among the numbers, and the lines below them."""
    decimal: str = "."


class _Line(NamedTuple):
    number: int
    text: str
    cells: list[str]
    numeric: tuple[int, ...]


def read_table(
    path: PathLike,
    *,
    decimal: str | None = None,
    single_column: bool = False,
    matrix: bool = False,
    most_rows: int = MAX_ROWS,
) -> Table:
    """The one block of numbers in a file. Labels at the start of rows make those rows the columns.

    A `matrix` is never turned, and may have a line of numbers above it as its labels.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"expected decimal '.' or ',', got {decimal!r}")
    file = existing(path)
    text = unicodedata.normalize("NFKC", read_text(file)).translate(
        {0x2212: "-", 0x2013: "-", 0x2019: "'", 0x200B: None}
    )
    _check_size(file, text, most_rows)
    text = _NUMBERED.sub(r"\1 ", _EDGE.sub(lambda edge: re.sub(r"[^\t,;]", " ", edge[0]), text))
    raw = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"_=')]
    separator = _choose_separator(file, [line for _, line in raw if not _COMMENT.match(line)], decimal, single_column)
    lines = [_split(number, line, separator) for number, line in raw]
    rows, above = _find_block(file, lines, matrix)
    columns = rows[0].numeric
    cells = [[row.cells[column] for column in columns] for row in rows]
    mark = decimal or _choose_decimal(file, [cell for row in cells for cell in row], separator)
    values = np.array([[_parse(file, row.number, c, mark) for c in own] for row, own in zip(rows, cells, strict=True)])

    preamble = tuple(line.text for line in above)
    notes = tuple(line.text for line in lines[len(above) :] if line.numeric != columns)
    notes += tuple(dict.fromkeys(row.text.partition(" # ")[2] for row in rows if " # " in row.text))
    if matrix:
        return Table(file, values, ("",) * len(columns), preamble, notes, mark)
    if len(columns) > max(len(rows), 2) and columns[0] > 0 and all(row.cells[0] for row in rows):
        return Table(file, values.T, tuple(" ".join(row.cells[: columns[0]]) for row in rows), preamble, notes)
    # A column of text beside the numbers may be their unit.
    notes += tuple(dict.fromkeys(cell for row in rows for cell in row.cells[columns[0] :] if cell[:1].isalpha()))
    names = _labels(above, columns, len(rows[0].cells), separator)
    counting = len(columns) > 1 and any(np.array_equal(values[:, 0], first + np.arange(len(rows))) for first in (0, 1))
    if counting and any(names) and names[0].lower() in ("", "index", "#", "no", "no.", "n", "row", "id"):
        values, names = values[:, 1:], names[1:]
    return Table(file, values, names, preamble, notes)


def _check_size(file: Path, text: str, most_rows: int) -> None:
    """Before any memory is spent on it. A table may have rows for columns, in which a decimal comma counts twice."""
    limit = most_rows + _SPARE_LINES

    def exceeds(pattern: str, part: str, count: int) -> bool:
        return any(itertools.islice(re.finditer(pattern, part), count, None))

    long_lines = (line[0] for line in re.finditer(rf"(?m)^.{{{2 * limit},}}", text))
    if exceeds(r"(?m)^.*\S", text, limit) or any(exceeds(r"\d[\d.eE+-]*", line, 2 * limit) for line in long_lines):
        raise ValueError(f"{file} has more than {most_rows} rows, which is the limit")


def _split(number: int, text: str, separator: str) -> _Line:
    if _COMMENT.match(text):
        return _Line(number, text.strip(), [], ())
    body = re.split(r"\s#\s", text)[0]
    if separator == " ":
        cells = [cell.strip('"') for cell in body.split()]
        cells = cells[1:] if re.fullmatch(r"K|[LMN][1-7]", cells[0]) else cells
    elif '"' in body and len(body) < csv.field_size_limit():
        cells = next(csv.reader([body], delimiter=separator, skipinitialspace=True))
    else:
        cells = body.split(separator)
    cells = [cell.strip().strip("'") for cell in cells]
    return _Line(number, text.strip(), cells, tuple(i for i, cell in enumerate(cells) if _NUMBER.fullmatch(cell)))


def _choose_separator(file: Path, lines: list[str], decimal: str | None, single_column: bool) -> str:
    """The first that cuts most lines into several numbers. The comma comes last, being also a decimal mark."""
    numbered = [line for line in lines if re.search(r"\d", line)]
    sample = numbered[len(numbered) // 4 :: max(1, len(numbered) // 50)]
    for separator in _SEPARATORS[: -1 if decimal == "," else None]:
        split = [_split(0, line, separator) for line in sample]
        if separator == " " and any(cell.endswith(",") for line in split if line.numeric for cell in line.cells):
            continue
        if separator == " " and any(c.count(",") > 1 or '","' in c for line in split for c in line.cells[:-1]):
            continue
        if 2 * sum(len(line.numeric) > 1 for line in split) < max(1, len(split)):
            continue
        if separator == "," and single_column and decimal is None and _comma_is_decimal(file, lines):
            break
        return separator
    # One column, perhaps with empty or text columns beside it.
    return "," if decimal != "," and any(re.search(r",\s*$|^\s*,|\d,\s*[A-Za-z]", line) for line in sample) else ";"


def _comma_is_decimal(file: Path, lines: list[str]) -> bool:
    numbers = [line.strip() for line in lines if re.match(r"\s*[+-]?\d", line)]
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in numbers):
        return False
    whole = [int(line.split(",")[0]) for line in numbers]
    if any("," in line for line in lines if line.strip() not in numbers):
        return False
    if whole in (list(range(len(whole))), list(range(1, len(whole) + 1))):
        raise ValueError(f"{file}: {numbers[-1]!r} may be one number or two columns: pass decimal=',' or '.'")
    return True


def _find_block(file: Path, lines: list[_Line], matrix: bool) -> tuple[list[_Line], list[_Line]]:
    """The rows of numbers and the lines above them. A damaged row is an error, never skipped."""
    shapes = Counter(line.numeric for line in lines if line.numeric)
    if not shapes:
        raise ValueError(f"{file} holds no table of numbers")
    shape = max(shapes, key=lambda numeric: (shapes[numeric] * len(numeric), len(numeric)))
    block = [i for i, line in enumerate(lines) if line.numeric == shape]
    # Settings above a header line may look like rows. The table starts below the header.
    headers = [
        i
        for i, line in enumerate(lines[: block[len(block) // 2]])
        if shape[0] not in line.numeric and line.cells and re.search(r"(?i)energy|kev", line.text)
    ]
    if headers and sum(i < headers[-1] for i in block) <= _MOST_SETTINGS:
        block = [i for i in block if i > headers[-1]]
    block = block[1:] if _counts_rows([lines[i] for i in block]) else block
    first, last = block[0], block[-1]
    counted = any(_states_count(line.text, len(block), len(shape)) for line in lines[max(first - 2, 0) : first])

    width = len(lines[first].cells)

    def damaged(i: int) -> bool:
        line = lines[i]
        if not line.cells or line.numeric == shape:
            return False
        if first < i < last:
            return True
        apart = line.number > lines[last].number + 1
        if counted or i < first - 1 or (i > last and _is_note(line, apart, width)):
            return False
        if matrix and i < first and _rises([line.cells[column] for column in line.numeric]):
            return False
        if shape[0] in line.numeric:
            return i > last or all(len(cell) < 30 for cell in line.cells)
        if len(line.cells) != width or _LABEL.search(line.cells[shape[0]]):
            return False
        # Next to the table, a title or a footer is one thing and a row whose first number is spoilt another.
        if _NO_NUMBER.fullmatch(line.cells[shape[0]]) and (line.numeric or width == 1):
            return True
        under_labels = i > last or (i > 0 and len(lines[i - 1].cells) == width and not lines[i - 1].numeric)
        return under_labels and bool(
            line.numeric or (width == 1 and re.fullmatch(r"(\w+ )?\(?[\d.,]+[-)]?", line.text))
        )

    for i in filter(damaged, range(len(lines))):
        raise ValueError(f"{file}, line {lines[i].number}: expected {len(shape)} numbers, got {lines[i].text[:60]!r}")
    return [lines[i] for i in block], lines[:first]


def _states_count(text: str, rows: int, columns: int) -> bool:
    """As "120", "120 bins" or "120 2" do, and "120 0.5 119.5" if no row has that many numbers."""
    cells = re.split(r"[,; \t]+", text.strip(",; \t"))
    return cells[0] == str(rows) and (len(cells) != columns or not cells[-1][:1].isdigit() or cells[-1] in ("1", "2"))


def _counts_rows(rows: list[_Line]) -> bool:
    """Whether the first only says how many rows and columns follow, and does not fit in with them."""
    if len(rows) < 4 or len(rows[0].numeric) != 2:
        return False
    count, columns = (rows[0].cells[i] for i in rows[0].numeric)
    if count != str(len(rows) - 1) or columns not in ("1", "2"):
        return False
    firsts = [re.sub(r"[^\d.eE+-]", "", row.cells[row.numeric[0]].replace(",", ".")) for row in rows[:3]]
    with contextlib.suppress(ValueError):
        first, usual = np.diff(np.array(firsts, float))
        return not np.isclose(first, usual, rtol=0.5)
    return False


def _rises(cells: list[str]) -> bool:
    try:
        return len(cells) > 2 and bool((np.diff([float(cell.replace(",", ".")) for cell in cells]) > 0).all())
    except ValueError:
        return False


def _is_note(line: _Line, apart: bool, width: int) -> bool:
    """Of a line below the table, perhaps `apart` from it. A row that is spoilt has its number of cells."""
    words = [cell for cell in line.cells if re.search(r"[^\W\d]{2}", cell) and not _NO_NUMBER.fullmatch(cell)]
    is_key = line.cells[0] in words and not re.search(r"\d", line.cells[0])
    return bool(words) and (apart or is_key or len(line.cells) > width or len(words[0].split()) > 2)


def _labels(above: list[_Line], columns: tuple[int, ...], width: int, separator: str) -> tuple[str, ...]:
    """From the last line above the numbers that has a cell for each column, with a row of units if there is one."""
    found: list[list[str]] = []
    for line in above[:-4:-1]:
        text = _COMMENT.sub("", line.text, count=1) if not line.cells else line.text
        ways = [line.cells] if line.cells else [_split(0, text, separator).cells] if text.strip() else []
        ways += [re.split(pattern, text.strip()) for pattern in (r"\s{2,}|\t", r",\s*", r"\s+(?![\[(])")]
        cells = next((c for c in ways if len(c) in (width, columns[-1] + 1) and re.search(r"[^\W\d]", text)), None)
        if cells is None and columns[0] > 0 and len(spaced := re.split(r"\s{2,}", text.strip())) == len(columns):
            cells = [""] * columns[0] + spaced if columns[-1] - columns[0] < len(columns) else None
        if cells is not None:
            found.insert(0, [cells[column].strip() for column in columns])
            if not _is_unit(found[0][0]):
                break
    return tuple(" ".join(parts).strip() for parts in zip(*found, strict=True)) if found else ("",) * len(columns)


def _is_unit(cell: str) -> bool:
    """Bare "In" and "A" are an element and a name."""
    word = cell.strip("[]() ")
    return any(factor(kind, word) for kind in SPELLINGS) and (word != cell or word.lower() not in ("in", "a", "s"))


def _choose_decimal(file: Path, cells: list[str], separator: str) -> str:
    with_comma = [cell for cell in cells if "," in cell]
    if not with_comma:
        return "," if any(cell.count(".") > 1 for cell in cells) and separator != "," else "."
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if marks and not _GROUP_OR_DECIMALS.fullmatch(cell):
            return {".": ",", ",": "."}[marks[0]] if marks.count(marks[-1]) > 1 else marks[-1]
    raise ValueError(f"{file}: the comma in {with_comma[0]!r} may mark decimals or thousands: pass decimal=',' or '.'")


def _parse(file: Path, line: int, cell: str, decimal: str) -> float:
    digits = cell.rstrip("°")
    if re.match(rf"[+-]?[1-9]\d{{0,2}}([{'.' if decimal == ',' else ','}' ]\d{{3}})+(?!\d)", digits):
        digits = re.sub(f"[{'.' if decimal == ',' else ','}' ]", "", digits)
    try:
        if decimal == "," and "." in digits:
            raise ValueError
        return float(digits.replace(decimal, ".").lower().replace("d", "e"))
    except ValueError:
        raise ValueError(
            f"{file}, line {line}: expected a number with decimal mark {decimal!r}, got {cell!r}"
        ) from None
