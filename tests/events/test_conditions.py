"""What counts as true, as false, and as neither."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from beam_csm.errors import OptionError
from beam_csm.events.rules import Rules
from beam_csm.options import checked

TRUE = [
    *(True, np.True_, 1, 1.0, Decimal(1), "1", "1.0", "t", " TRUE ", "Y", "on", "delete"),
    *(b"\1", "\1", "AQ==", "\\x01", "0x01", "b'1'", "b'\\x01'", {"boolean": True}, {"int": 1}),
    *("2024-05-01 10:00:00", "5/1/2024 9:51", dt.date(2024, 5, 1), pd.Timestamp("2024-05-01")),
    *(1714557600, 1714557600000, {"$date": "2024-05-01T10:00:00Z"}, np.datetime64("2024-05-01")),
]
FALSE = [
    *(False, np.False_, 0, 0.0, "0", "0.00", "f", "False", "no", "off", {"boolean": False}),
    *(None, float("nan"), pd.NA, pd.NaT, np.datetime64("NaT", "s"), "", " ", [], {"string": ""}),
    *("NA", "N/A", "#N/A", "\\N", "NULL", "None", "NaT", "<NA>", "nil"),
    *(b"\0", "\0", "AA==", "\\x00", "\\0", "b'0'", {"bytes": "\0"}),
    *("0000-00-00", "0000-00-00 00:00:00", "0001-01-01T00:00:00Z", "1970-01-01 01:00:00"),
    *("1/1/1900", dt.datetime.min, dt.datetime(1969, 12, 31, 19), {"long": 0}),
]
NEITHER = ["FALSCH", "d", "-", "live", 2, -1, 0.5, "2024", b"\7", [False], {"a": 1}, "9999-12-31"]


def judged(condition, values):
    problems = {}
    events = [{"f": value} for value in values]
    return Rules(delete_when=condition).deletes(events, problems).tolist(), problems


@pytest.mark.parametrize(("values", "verdict"), [(TRUE, True), (FALSE, False)])
def test_known_values(values, verdict):
    assert [value for value in values if judged("f", [value]) != ([verdict], {})] == []


@pytest.mark.parametrize("value", NEITHER)
def test_any_other_value_is_rejected_by_name(value):
    verdicts, problems = judged("f", [True, value])
    assert (verdicts, list(problems)) == ([True, False], [1])
    assert repr(value) in problems[1]
    assert "f=VALUE" in problems[1]


@pytest.mark.parametrize(
    ("condition", "met", "unmet"),
    [
        ("f=true", [True, "True", 1, "t", b"\1", {"boolean": True}], [False, "0", None, 2]),
        ("f=FALSE", [False, "false", 0], [True, None, "x"]),
        ("f=1", [True, 1, 1.0, "1", "TRUE"], [2, False]),
        ("f=yes", ["yes", True], [False]),
        ("f=t", ["t"], ["y", "true", 1]),
        ("f=2.50", [2.5, "2.50"], [2]),
        ("f=a=b", ["a=b", {"string": "a=b"}], ["a"]),
    ],
)
def test_a_given_value(condition, met, unmet):
    assert judged(condition, met + unmet) == ([True] * len(met) + [False] * len(unmet), {})


def test_what_a_function_returns_counts_as_in_python():
    values = ["spam", 2, [0], "", "false", 0, None]
    assert judged(lambda event: event["f"], values) == ([True] * 3 + [False] * 4, {})


def test_any_of_several_conditions_is_enough():
    verdicts, problems = judged(["f", "f=spam"], [True, "spam", False, "ham"])
    assert (verdicts, list(problems)) == ([True, True, False, False], [3])


def test_the_fingerprint_of_one_condition_is_its_text_and_of_several_has_no_order():
    def stored(given):
        return Rules(pin_when=checked({"pin_when": given})["pin_when"]).fingerprint()

    assert stored("a=1") == stored(["a=1", "a=1"]) == {"pin_when": "a=1"}
    assert stored(["b", "a"]) == stored(("a", "b")) == {"pin_when": ["a", "b"]}
    for bad in ([], ["a", 3]):
        with pytest.raises(OptionError, match="pin_when must be a field"):
            stored(bad)
