"""JSON that every parser accepts: no bare NaN or Infinity."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any


def plain(value: Any) -> Any:
    """Return a value as JSON data. Infinity becomes the string "inf", which `float` reads back."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, PurePath | str):
        return str(value)
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return value


def dumps(value: Any) -> str:
    """Return one strict JSON document. NaN raises, since it can only be a fault."""
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"
