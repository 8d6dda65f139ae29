"""The one reader of tables: tells the format from the content."""

import re
from collections.abc import Collection
from pathlib import Path

from semi_cli.files.archives import gunzip
from semi_cli.files.arrays import parse_arrays
from semi_cli.files.columns import ColumnTable, parse_json_table
from semi_cli.files.delimited import parse_delimited
from semi_cli.files.table import Table
from semi_cli.files.text import GIB, decode, read_bytes

TABLE_LIMIT = GIB

_JSON_START = re.compile(r'\s*(\{\s*["\'“}]|\[\s*[\[\]{])')


def read_table(path: Path | str, expected: Collection[str], limit_bytes: int = TABLE_LIMIT) -> Table:
    """The table in a CSV, TSV, JSON, JSON Lines, npz or safetensors file, which may be gzipped.

    `expected` has keys of columns that the caller looks for. They help to tell the header from titles.
    """
    source = str(path)
    data = gunzip(read_bytes(path, limit_bytes), source, limit_bytes)
    arrays = parse_arrays(data, source, limit_bytes)
    if arrays is None:
        return parse_text_table(decode(data, source), source, expected)
    return ColumnTable(source, {name: array for name, array in arrays.items() if array.ndim}, expected)


def parse_text_table(text: str, source: str, expected: Collection[str]) -> Table:
    """The table in decoded JSON, JSON Lines or delimited text."""
    if _JSON_START.match(text) or source.lower().endswith((".json", ".jsonl", ".ndjson")):
        return parse_json_table(text, source, expected)
    return parse_delimited(text, source, expected)
