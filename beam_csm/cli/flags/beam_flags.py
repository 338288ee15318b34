"""Tells Beam's flags from ours, so that a misspelt flag is an error and not an ignored option."""

import argparse
import difflib
from collections.abc import Collection
from typing import Any, NoReturn

from beam_csm.cli import terminal
from beam_csm.cli.flags import repeats
from beam_csm.errors import OptionError

# Plain DirectRunner would first try to download Prism.
_IN_PROCESS = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
# These have options that only their own service knows, such as Flink's --checkpointing_interval.
_RUNNERS_WITH_MORE_OPTIONS = ("portable", "flink", "spark", "dataflow")
_TESTED_FLINK = "1.20"


def _flags_of(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    return {flag: action for action in parser._actions for flag in action.option_strings}


class _Parser(repeats.Parser):
    """Takes the declarations that Beam's options make on Beam's own parser."""

    add_value_provider_argument = argparse.ArgumentParser.add_argument


def _beam_parser() -> Any:
    from apache_beam.options.pipeline_options import PipelineOptions

    parser: Any = _Parser(allow_abbrev=False, conflict_handler="resolve", add_help=False)
    for group in PipelineOptions.__subclasses__():
        group._add_argparse_args(parser)
    # This flag is Flink's. The transform turns it on, so it need not be checked with the runner.
    parser.add_argument("--finish_bundle_before_checkpointing", action="store_true")
    return parser


def _refuse(flag: str, known: Collection[str], cutoff: float = 0.6) -> NoReturn:
    close = difflib.get_close_matches(flag, known, n=1, cutoff=cutoff)
    raise OptionError(f"unknown flag {flag}" + (f"; did you mean {close[0]}?" if close else ""))


def _value_of(flag: str, tokens: list[str]) -> str | None:
    parser = argparse.ArgumentParser(allow_abbrev=False, add_help=False)
    parser.add_argument(flag, dest="value", nargs="?")
    value: str | None = parser.parse_known_args(tokens)[0].value
    return value


def _may_be_the_runners(flag: str, ours: Collection[str], argv: list[str]) -> bool:
    """Whether a flag that Beam does not know may be one of the runner's, and no slip for ours."""
    runner = (_value_of("--runner", argv) or "").lower()
    return (
        any(name in runner for name in _RUNNERS_WITH_MORE_OPTIONS)
        and "-" not in flag[2:]
        and not difflib.get_close_matches(flag, ours, n=1, cutoff=0.8)
    )


def separate(
    argv: list[str], parser: argparse.ArgumentParser, *, beam_allowed: bool
) -> tuple[list[str], list[str]]:
    """Returns our arguments and Beam's. Beam is imported only if some flag is not ours."""
    ours, beam_flags = _flags_of(parser), None
    own: list[str] = []
    for_beam: list[str] = []
    rest = list(argv)
    while rest and rest[0] != "--":
        token = rest.pop(0)
        flag = token.partition("=")[0]
        if not token.startswith("--") or flag in ours or " " in flag:
            own.append(token)
            continue
        if not beam_allowed:
            _refuse(flag, ours)
        if flag.replace("_", "-") in ours:
            _refuse(flag, [flag.replace("_", "-")], cutoff=0)
        beam_flags = beam_flags or _flags_of(_beam_parser())
        if flag not in beam_flags and not _may_be_the_runners(flag, ours, argv):
            _refuse(flag, [*ours, *beam_flags])
        for_beam.append(token)
        takes_value = token == flag and (flag not in beam_flags or beam_flags[flag].nargs != 0)
        if takes_value and rest and not _looks_like_a_flag(rest[0]):
            for_beam.append(rest.pop(0))
    return own + rest, for_beam


def _looks_like_a_flag(token: str) -> bool:
    return token.startswith("-") and not token[1:2].isdigit()


def _check_with_runner(flags: list[str], options: Any, beam_flags: Collection[str]) -> None:
    """Asks the job server which options it has, as Beam will before it drops the others."""
    import grpc  # type: ignore[import-untyped]
    from apache_beam.portability.api import beam_job_api_pb2 as api
    from apache_beam.runners.portability.job_server import ExternalJobServer

    if not (endpoint := options.job_endpoint) or endpoint == "embed":
        terminal.warn(f"only the runner can know {', '.join(flags)}; it ignores a misspelt flag")
        return
    try:
        service = ExternalJobServer(endpoint, options.job_server_timeout).start()
        described = service.DescribePipelineOptions(
            api.DescribePipelineOptionsRequest(), timeout=options.job_server_timeout
        )
    except (grpc.FutureTimeoutError, grpc.RpcError):
        raise OptionError(f"no job server answers at {endpoint}") from None
    known = {f"--{option.name}" for option in described.options}
    for flag in flags:
        if flag not in known:
            _refuse(flag, [*known, *beam_flags])


def _with_flink_version(flags: list[str], known: Any) -> list[str]:
    """Beam defaults to its newest Flink, which translates a job in a way that is not tested.

    The version is ours to choose only if no cluster, jar or savepoint already has one.
    """
    if known.flink_job_server_jar or known.flink_version == _TESTED_FLINK:
        return flags
    is_tied = _value_of("--flink_version", flags) or _value_of("--savepoint_path", flags)
    if not is_tied and known.flink_master in ("[auto]", "[local]"):
        return [*flags, f"--flink_version={_TESTED_FLINK}"]
    terminal.warn(
        f"this job is for Flink {known.flink_version} (--flink_version), and beam-csm is tested "
        f"only on Flink {_TESTED_FLINK}"
    )
    return flags


def pipeline_options(flags: list[str], *, streaming: bool) -> Any:
    """Returns Beam's options, checked, with the in-process runner as the default."""
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.runner import create_runner

    def refuse(message: str) -> NoReturn:
        raise OptionError(message)

    parser = _beam_parser()
    parser.error = refuse
    known, others = parser.parse_known_args(flags)
    if unknown := [token.partition("=")[0] for token in others if token.startswith("--")]:
        _check_with_runner(unknown, known, _flags_of(parser))
    runner = known.runner
    if runner is None and streaming:
        raise OptionError("a Kafka topic needs a --runner that can run Java, such as Flink")
    is_direct = (runner or "direct").lower() in ("direct", "directrunner")
    if runner is None or (is_direct and not streaming and not known.prism_location):
        flags = [*flags, f"--runner={_IN_PROCESS}"]
    else:
        try:
            kind = type(create_runner(runner)).__name__
        except (ValueError, ImportError, AttributeError) as error:
            raise OptionError(f"--runner {runner} cannot be used: {error}") from None
        if kind == "FlinkRunner":
            flags = _with_flink_version(flags, known)
    return PipelineOptions([*flags, *(["--streaming"] if streaming else [])])
