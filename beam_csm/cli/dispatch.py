"""Parses the command line, runs one command, and turns errors into messages."""

import argparse
import io
import os
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, NoReturn

from beam_csm.cli import plan, replay, report, running, show, terminal
from beam_csm.cli.flags import beam_flags, repeats
from beam_csm.cli.select import command
from beam_csm.errors import OptionError, StateError
from beam_csm.io import files
from beam_csm.io.errors import ReadError

_COMMANDS = {"select": command, "plan": plan, "replay": replay, "report": report, "show": show}
_FAILED, _BAD_USAGE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


class _Parser(repeats.Parser):
    def error(self, message: str) -> NoReturn:
        # argparse would put a screen of usage above the one line that matters.
        raise OptionError(f"{message} (see {self.prog} --help)")


class _Formatter(argparse.HelpFormatter):
    def _fill_text(self, text: str, width: int, indent: str) -> str:
        """A text with line breaks of its own is a table or an example, and keeps them."""
        is_laid_out = "\n" in text
        return (
            textwrap.indent(text, indent)
            if is_laid_out
            else super()._fill_text(text, width, indent)
        )


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"beam-csm {version('beam-csm')}")
        parser.exit()


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, Any]]:
    parser = _Parser(
        prog="beam-csm",
        description="Keep the best k events of a stream, with few changes per event.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, formatter_class=_Formatter
        )
        module.add_arguments(command)
    return parser, commands.choices


def _run(argv: list[str], owns_process: bool) -> int:
    """`owns_process` is false if a program has called `main`, and will go on afterwards."""
    parser, commands = _parsers()
    if not argv or argv[0] not in commands:
        parser.parse_args(argv or ["--help"])
    name, *rest = argv
    # Telling Beam's flags from ours may import Beam, which logs warnings as it is imported.
    with running.logs(verbose="--verbose" in rest):
        own, for_beam = beam_flags.separate(
            rest, commands[name], beam_allowed=name not in ("plan", "show")
        )
        args = argparse.Namespace(beam_flags=for_beam, owns_process=owns_process)
        commands[name].parse_intermixed_args(own, args)
        if for_beam and name != "select":
            files.use_options(beam_flags.pipeline_options(for_beam, streaming=False))
        code: int = _COMMANDS[name].run(args)
    sys.stdout.flush()
    return code


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 1 if the run failed, and 2 if it could not start."""
    # Arrow's own allocator reserves 1 GiB of addresses, which is half of a `ulimit -v` of 2 GiB.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An ASCII locale must not lose a run.
    try:
        return _run(list(sys.argv[1:] if argv is None else argv), owns_process=argv is None)
    except SystemExit as stop:
        if stop.code not in (0, None):
            raise
        return 0
    except (OptionError, ReadError) as error:
        terminal.error(str(error))
        return _BAD_USAGE
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (terminal.RunError, StateError, OSError) as error:
        terminal.error(str(error))
        return _FAILED
    except MemoryError:
        terminal.error("out of memory")
        return _FAILED
    except KeyboardInterrupt:
        terminal.error("interrupted")
        return _INTERRUPTED
