"""`python -m semi_cli` is the `semi` command."""

from semi_cli.cli import main

main()
