"""The command line."""

from neuroctl.cli.commands import app

__all__ = ["app"]
