"""The `nnbsde` command: picks the action and turns errors into one line and an exit code."""

import io
import os
import signal
import sys
import warnings
from importlib import import_module
from typing import NoReturn

from nnbsde import __version__
from nnbsde.cli.arguments import action_parsers, main_help, training_help
from nnbsde.errors import InputError, NnbsdeError, SolveWarning
from nnbsde.runtime.startup import collector_paused
from nnbsde.spelling import unknown


def _dispatch(arguments: list[str]) -> None:
    actions = action_parsers()
    first = arguments[0] if arguments else "--help"
    if first in actions and first != "train":
        options = actions[first].parse_intermixed_args(arguments[1:])
        with collector_paused():
            action = import_module(f"nnbsde.cli.actions.{first}")
        action.run(options)
    elif first == "--version":
        print(f"nnbsde {__version__}")
    elif first in ("-h", "--help"):
        print(main_help(actions))
    elif {"-h", "--help"} & set(arguments):
        print(training_help())
    elif first == "train" or "=" in first or first.startswith("-"):
        with collector_paused():
            from nnbsde.cli.hydra_app import run_hydra

        run_hydra(arguments[first == "train" :])
    elif first.endswith((".yaml", ".yml")):
        raise InputError(f"to price a contract file, write contract={first}")
    else:
        raise InputError(unknown("action", first, actions))


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds like Ctrl-C."""


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def main(arguments: list[str] | None = None) -> int:
    """Exit codes: 0 done, 2 bad input, 1 another failure, 130 or 143 interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
            warnings.simplefilter("ignore", SolveWarning)  # each action prints those once
            _dispatch(sys.argv[1:] if arguments is None else arguments)
    except NnbsdeError as error:
        print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        print("interrupted", *getattr(stop, "__notes__", ()), sep="\n", file=sys.stderr)
        return 143 if isinstance(stop, _Terminated) else 130
    except BrokenPipeError:  # as after `nnbsde --help | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
