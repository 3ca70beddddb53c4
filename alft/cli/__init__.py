"""The `alft` command. It finds a subcommand in `alft.cli`, and reports its errors."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from alft import __version__
from alft.cli import terminal
from alft.errors import InputError, Stopped, TrainingFailed, harmless
from alft.runs import out_of_memory

COMMANDS = {
    "check": ("check", "try a run's settings on this hardware, in about a minute"),
    "train": ("train", "fine-tune a model; with no settings, run the demo"),
    "eval": ("evaluate", "measure a run, a checkpoint, a model or a file of samples"),
    "sample": ("sample", "count a run's answers to a prompt, beside the untrained model's"),
    "merge": ("merge", "write a plain model from a run's adapter"),
    "data": ("data", "show how a data set is read, with no model weights"),
    "forecast": ("forecast", "say where each job of a sweep would end, with no training"),
    "sweep": ("sweep", "train every combination of some settings"),
    "report": ("report", "compare runs on one HTML page"),
    "workspace": ("workspace", "build the wandb workspace that compares runs"),
    "table": ("table", "print, export, compare and plot reward tables"),
    "answers": ("answers", "show how the answers in a file of samples are grouped"),
    "simulate": ("simulate", "see what each estimator would do, without a model"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    terminal.set_up()
    name = _choose(arguments[:1])
    module = import_module(f"alft.cli.{COMMANDS[name][0]}")
    parser = argparse.ArgumentParser(
        f"alft {name}",
        description=module.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    module.add_arguments(parser)
    try:
        return int(module.run(parser.parse_intermixed_args(arguments[1:])) or 0)
    except (InputError, TrainingFailed) as error:
        print(harmless(f"Error: {error}"), file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except (MemoryError, RuntimeError) as error:
        if (message := out_of_memory.message(error)) is None:
            raise
        print(f"Error: {message}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # As when the output goes to `head`.
        return 141
    except OSError as error:
        if error.strerror is None:
            raise
        place = f"{error.filename}: " if error.filename else ""
        print(f"Error: {place}{error.strerror}.", file=sys.stderr)
        return 1
    except Stopped as stop:
        print(stop.message, file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        return 130


def _choose(arguments: list[str]) -> str:
    parser = argparse.ArgumentParser(
        "alft", description="Answer-level fine-tuning of language models."
    )
    parser.add_argument("--version", action="version", version=f"alft {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (_, purpose) in COMMANDS.items():
        commands.add_parser(name, help=purpose)
    return str(parser.parse_args(arguments or ["--help"]).command)
