"""The commands for looking at results: report and sweep."""

from semi_cli.cli import options as o

COMMANDS: o.Commands = {}
