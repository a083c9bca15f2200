"""The `torchvol` command. PyTorch is imported only once a command has work to do."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from torchvol.cli.commands import FLAGS_OF_ARGUMENTS, app
from torchvol.cli.streams import guarded_streams
from torchvol.errors import spelled_as_flags

BAD_CALL = 2
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. A bad call or file costs one line on standard error."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            _say("warning", message)

    typed = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    with warnings.catch_warnings(), spelled_as_flags(FLAGS_OF_ARGUMENTS):
        warnings.showwarning = show_once
        try:
            with guarded_streams():
                return int(app(typed, prog_name="torchvol", standalone_mode=False) or 0)
        except (KeyboardInterrupt, typer.Abort):
            return INTERRUPTED
        except (ValueError, TypeError, OSError, ModuleNotFoundError, MemoryError) as error:
            _say("error", str(error) or type(error).__name__)
        except Exception as error:
            # Typer's usage errors have no public base class.
            if not hasattr(error, "format_message"):
                raise
            _say("error", error.format_message())
    return BAD_CALL


def _say(kind: str, message: object) -> None:
    with guarded_streams():
        print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)
