"""The commands for training that `semi` does not drive: import and plant."""

from semi_cli.cli import options as o

COMMANDS: o.Commands = {}
