"""A matrix of numbers in a text file, as programs and spreadsheets save one."""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
TRUTH = {"true": 1.0, "false": 0.0}
# A spreadsheet's #DIV/0! or #N/A is a bad cell, and must not hide the rest of its row as a comment.
COMMENT = re.compile(r"^\s*(%|sep=).*|#(?![A-Z/0]+[!?]|N/[AV]).*")
DECIMAL_COMMA = re.compile(r"\d,\d")


def read(path: Path) -> np.ndarray:
    """Rows of numbers between commas, semicolons, tabs, bars or spaces. Comments, brackets and quotes are ignored."""
    lines = []
    for number, line in enumerate(_decode(path.read_bytes()).splitlines(), 1):
        line = COMMENT.sub("", line)
        # Rows also end as in [[1, 2], [3, 4]], and as in MATLAB's [1 2; 3 4].
        matlab = re.search(r"\[|\d,? +[-+.\d]", line)
        for row in re.split(r"\]\s*,?|;" if matlab else r"\]\s*,?", line):
            if row.strip("[,;|\t\"' "):
                lines.append((number, row.replace("[", "").strip()))
    if not lines:
        raise ValueError("holds no numbers")
    separator = _separator("\n".join(line for _, line in lines))
    rows = [[_number(cell, number) for cell in _cells(line, separator)] for number, line in lines]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(f"line {number} has {len(row)} numbers, but line {lines[0][0]} has {len(rows[0])}")
    matrix = np.array(rows)
    if _numbers_its_columns(matrix):
        raise ValueError(f"line {lines[0][0]} looks like column numbers; remove it, or save the matrix as .npy")
    return matrix


def _numbers_its_columns(matrix: np.ndarray) -> bool:
    """Whether the first row counts up from 0 or 1, as pandas writes a header. A small kernel of integers may too."""
    first, rest = matrix[0], matrix[1:]
    counts = len(first) >= 3 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    return bool(counts and rest.size and (len(first) >= 5 or np.abs(rest).max() <= 1))


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # Numbers are ASCII in every code page, so other bytes matter only where they end up in an error.
    text = unicodedata.normalize("NFKC", data.decode(encoding, errors="replace"))
    if "\0" in text:
        raise ValueError("is neither an image, a .npy array nor text")
    return text.replace("−", "-").replace("\x1a", "")


def _separator(text: str) -> str | None:
    """What lies between two numbers; None for white space. With any separator but the comma, a comma is decimal."""
    for separator in ";|":
        if separator in text:
            return separator
    unquoted = re.sub(r'"[^"]*"', "0", text)
    if "\t" in text and not re.search(r"\d,?\t* +\t*[-+.\d]|,\t", text):
        return "\t"
    spaced = re.search(r"\d[ \t]+[-+.\d]", unquoted)
    return "," if "," in unquoted and not (spaced and DECIMAL_COMMA.search(unquoted)) else None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator == ",":
        line = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(",", "."), line)
    return [cell.strip().strip("\"'").strip() for cell in line.rstrip(f"{separator or ''} \t").split(separator)]


def _number(cell: str, line: int) -> float:
    if cell.lower() in TRUTH:
        return TRUTH[cell.lower()]
    plain = cell.replace(",", ".")
    if not NUMBER.fullmatch(plain):
        found = f"{cell[:30]!r} is not a number" if cell else "a cell is empty"
        raise ValueError(f"line {line}: {found}; the file must hold only rows of numbers, and comments after #")
    return float(plain)
