"""The transforms, with options and errors in the form that Beam YAML gives them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import apache_beam as beam

from beam_csm import io, transforms
from beam_csm.errors import OptionError
from beam_csm.options import OPTIONS
from beam_csm.records import Rejected
from beam_csm.yaml import specs

_OUTPUTS = ("deltas", "snapshots", "members", "shelves", "rejected")
_SETTINGS = [
    *("k", "oracle", "emit", "error_handling"),
    *specs.keyword_names(transforms.SelectConsistently.__init__),
    *OPTIONS,
]


class ErrorRow(NamedTuple):
    """The fields of every error output in Beam YAML."""

    element: str
    msg: str
    stack: str


def _file_and_line(rejected: Rejected) -> str:
    line = None if rejected.line is None else f"line {rejected.line}"
    return ", ".join(filter(None, (rejected.file, line)))


def _as_error_row(rejected: Rejected) -> ErrorRow:
    return ErrorRow(element=rejected.record, msg=rejected.reason, stack=_file_and_line(rejected))


def _fail(rejected: Rejected) -> None:
    raise ValueError(
        f"{_file_and_line(rejected) or 'a record'} was rejected: {rejected.reason}. To go on "
        "past such records, give SelectConsistently an `error_handling` output"
    )


def _error_output(error_handling: Any) -> str | None:
    if error_handling is None:
        return None
    name = error_handling.get("output") if isinstance(error_handling, Mapping) else None
    if not isinstance(name, str) or name in (*_OUTPUTS, "good"):
        raise OptionError("error_handling needs a name of its own, such as {output: errors}")
    specs.check_names(error_handling, ["output"], "error_handling")
    return name


class ReadEvents(io.ReadEvents):
    """Reads events in batches for SelectConsistently, which must come next.

    Args:
        path: a file, folder or glob, or a list of them.
        **options: `format`, `encoding`, `records` and `column_names`, as for `io.ReadEvents`.
    """

    def __init__(self, *, path: str | Sequence[str], **options: Any) -> None:
        super().__init__(*specs.as_list(path), **options)


class SelectConsistently(beam.PTransform):  # type: ignore[type-arg]
    """Keeps the best k rows of each key and window, with few changes per row.

    A rejected row fails the pipeline, as in Beam's own transforms, unless `error_handling` names
    an output for it or `emit` has "rejected".

    Args:
        k: the most members that a solution has.
        oracle: what a set of rows is worth, such as {type: coverage, fields: [tags]}.
        emit: "deltas", "snapshots", "members", "shelves" or "rejected"; or a list, for several
            named outputs.
        window: windows to assign from each row's time, such as {type: fixed, size: 1h}.
        error_handling: {output: NAME}, for rows with `element`, `msg` and `stack`.
        save_state: a folder in which to save the state at the end of a bounded input.
        resume: such a folder, to go on from.
        **options: the other options of `beam_csm.SelectConsistently`.
    """

    def __init__(
        self,
        *,
        k: int,
        oracle: Mapping[str, Any],
        emit: str | Sequence[str] = "deltas",
        window: Mapping[str, Any] | None = None,
        error_handling: Mapping[str, Any] | None = None,
        save_state: str | None = None,
        resume: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        specs.check_names(options, _SETTINGS, "SelectConsistently")
        self._emit = specs.as_list(emit)
        if not self._emit or any(name not in _OUTPUTS for name in self._emit):
            raise OptionError(f"emit must be one or more of {', '.join(_OUTPUTS)}; not {emit!r}")
        self._error_output = _error_output(error_handling)
        if window is not None:
            options["window"] = specs.build_window(window)
        for name, folder in (("save_state", save_state), ("resume", resume)):
            if not isinstance(folder, str | None):
                raise OptionError(f"{name} must be a folder, not {folder!r}")
        self._save_to, self._resume_from = save_state, resume
        self._select = partial(
            transforms.SelectConsistently,
            k,
            specs.build_oracle(oracle),
            save_state=save_state is not None,
            **options,
        )
        self._select()  # Checks the options now, while Beam can name their line.

    def expand(self, events: Any) -> Any:
        earlier = self._resume_from and events.pipeline | io.ReadState(self._resume_from)
        result = events | self._select(resume=earlier or None)
        if self._save_to is not None:
            result.state | io.WriteState(self._save_to)
        outputs = {name: getattr(result, name) for name in self._emit}
        if len(outputs) == 1:
            outputs = {"good": outputs[self._emit[0]]}  # Beam YAML calls a main output so.
        if self._error_output:
            outputs[self._error_output] = result.rejected | "Errors" >> beam.Map(_as_error_row)
        elif "rejected" not in self._emit:
            result.rejected | "Fail" >> beam.Map(_fail)
        return outputs
