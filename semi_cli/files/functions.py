"""Users' own Python functions, named as `file.py:function`."""

import hashlib
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from semi_cli.errors import InputError


def split_reference(reference: str) -> tuple[Path, str]:
    """Split `file.py:function` into the file and the name."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"{reference!r} does not name a function. Write it as file.py:function.")
    return Path(file), name


def load_function(reference: str, key: str) -> Callable[..., Any]:
    """Run the file as a module and return its function. `key` is the config key that errors name.

    The file's folder joins `sys.path`, so that it can import its neighbours as a script would.
    """
    path, name = split_reference(reference)
    if not path.is_file():
        raise InputError(f"{key}: there is no file {path}. Paths are relative to the config file.")
    source = path.read_bytes()
    module_name = f"_semi_user_{hashlib.sha256(bytes(path.resolve()) + source).hexdigest()[:16]}"
    if module_name not in sys.modules:
        if (folder := str(path.resolve().parent)) not in sys.path:
            sys.path.insert(0, folder)
        module = sys.modules[module_name] = types.ModuleType(module_name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[module_name]
            raise InputError(f"{key}: importing {path} failed: {type(error).__name__}: {error}") from error
    function = getattr(sys.modules[module_name], name, None)
    if not callable(function):
        raise InputError(f"{key}: {path} has no function named {name}.")
    return function
