"""Text that a reader copies to repeat a run."""

import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import yaml

_MAX_CHARACTERS = 20_000


class _Dumper(yaml.SafeDumper):
    """Quotes all text that starts like a number, such as 1e3, which the config reader takes for one."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(""), list("+-.0123456789"))


def command(name: str, *arguments: str, **options: object) -> str:
    """Return a `semi` line for a POSIX shell. A list repeats its option, and None leaves it out."""
    words = ["semi", name, *arguments]
    for option, given in options.items():
        values: Iterable[object] = given if isinstance(given, list) else [] if given is None else [given]
        words += [word for value in values for word in (f"--{option}", str(value))]
    return shlex.join(words)


def config_text(config: Mapping[str, Any], stored_in: str) -> str:
    """Return a config as YAML, or where to find it if it is very long."""
    lines = []
    for name, section in config.items():
        if isinstance(section, Mapping):
            section = {key: value for key, value in section.items() if value is not None}
        if not section:
            continue
        if len(str(section)) > _MAX_CHARACTERS:
            return f"# Too long to show. Save the value of the key config of {stored_in} as this file."
        flow = yaml.dump(
            {name: section}, Dumper=_Dumper, default_flow_style=True, sort_keys=False, width=float("inf")
        )
        lines.append(flow.strip()[1:-1])
    return "\n".join(lines)
