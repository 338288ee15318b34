import datetime as dt

import numpy as np
import pytest
from apache_beam.utils.timestamp import Timestamp

from beam_csm import OptionError, Selector, checks, oracles
from beam_csm.events.extraction.fields import BadValueError
from beam_csm.events.extraction.times import (
    NO_TIME,
    as_micros,
    format_time,
    read_times,
)

SECONDS = 1_706_659_200


@pytest.mark.parametrize(
    "value",
    [
        "2024-01-31",
        "2024-01-31T00:00:00",
        " 2024-01-31t00:00z ",
        "2024-01-31 00:00:00 UTC",
        "2024-01-31T05:30:00+05:30",
        dt.date(2024, 1, 31),
        dt.datetime(2024, 1, 31),
        dt.datetime(2024, 1, 30, 23, tzinfo=dt.timezone(dt.timedelta(hours=-1))),
        np.datetime64("2024-01-31"),
        Timestamp(SECONDS),
        *(SECONDS * 1000**unit for unit in range(4)),
        float(SECONDS),
        str(SECONDS * 1000),
        "Wed, 31 Jan 2024 00:00:00 GMT",
        "30 Jan 2024 18:00 CST",
        "Tue, 30 Jan 2024 16:00:00 -0800 (PST)",
        "[30/Jan/2024:17:00:00 -0700]",
        "2024-01-31 01:00:00.000000001 +0100 CET m=+0.001",
        "2024-01-31 04:00:00 +0400 +04",
        "2024-01-31T01:00+01:00[Europe/Paris]",
        "2024-01-31T00:00:00Z[UTC]",
        "2024-01-31 01:00:00 Europe/Paris",
        "2024-01-31 05:30:00 UTC+5:30",
        "Wed Jan 31 00:00:00 +0000 2024",
        "Tue Jan 30 19:00:00 EST 2024",
        "Wed Jan 31 00:00:00 2024",
        "Wed Jan 31 2024 01:00:00 GMT+0100 (Central European Standard Time)",
        "Wednesday, January 31st, 2024 at 12:00\u202fAM",
        "Jan 30, 2024, 11:00:00 p.m. -01:00",
        "31-JAN-2024",
        "30 Jan 24 17:00 MST",
        "Wednesday, 31-Jan-24 00:00:00 GMT",
        "2024:01:31 00:00:00",
        "2024-01-31_00-00-00",
        "2024-01-31-00.00.00.000000",
        "2024-01-30T24:00:00",
        "2024/01/31",
        "2024.1.31 0:00",
        "2024年1月31日",
        "2024-01-30 23:59:60",
        20240131000000,
        "20240131000000.000",
        20240131000000000,
    ],
    ids=repr,
)
def test_every_way_to_write_one_moment(value):
    assert format_time(as_micros(value)) == "2024-01-31T00:00:00Z"


@pytest.mark.parametrize(
    "values",
    [
        ["2024-01-31", "2024-01-31 10", "2024-01-31T10:11:12.5"],
        ["2024-01-31T10:11Z", "2024-01-31T10:11:12-0330", "1960-01-31T10:11:12.000001+01"],
        ["2024-01-31T10:11Z", "2024-01-31T10:11"],
        ["2024-01-31", "20240131", "2024-02-30", "\ud800"],
        ["2024-01-31", "0000-01-01"],
        ["2024-01-31T10:11:12.123456789"],
        [0, SECONDS],
        [SECONDS * 1000],
        [SECONDS * 1000, 20240131120000],
        ["20240131120000"],
        [SECONDS, SECONDS * 1000, -5, 10**30],
    ],
    ids=ascii,
)
def test_a_column_reads_as_its_values_do_one_by_one(values):
    events, problems = [{"at": value} for value in values] * 64, {}
    singly = [read_times([event], "at", {})[0] for event in events]
    assert read_times(events, "at", problems).tolist() == singly
    assert sorted(problems) == [index for index, micros in enumerate(singly) if micros == NO_TIME]


def test_fractions_of_a_second_are_exact():
    assert as_micros(SECONDS + 0.123456) == as_micros("2024-01-31T00:00:00.123456Z")


@pytest.mark.parametrize("value", ["01/02/2024", "", None, True, float("nan"), 1e30, [1]], ids=repr)
def test_what_is_ambiguous_or_no_time_is_refused(value):
    with pytest.raises(BadValueError):
        as_micros(value)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("01/02/2024", "'%d/%m/%Y' or '%m/%d/%Y'"),
        ("5/28/2016 9:51 PM", ") '%m/%d/%Y %I:%M %p'"),
        ("31.01.24 09:30:00.5 +0100", ") '%d.%m.%y %H:%M:%S.%f %z'"),
        ("Mon Jan 01 12:00:00 CST 2024", "CST does not name one zone"),
        ("2024-01-31 12:00 IST", "IST does not name one zone"),
        *(
            (text, "")
            for text in ("Jan 31 09:30:00", "01-JAN-24", "9:30", "Jan 2024", "2024/02/30")
        ),
        *((f"2024/01/31 {clock}", "") for clock in ("25:00", "13:00 PM", "9:30 +99", "9:30:99")),
    ],
)
def test_a_text_with_several_readings_or_none_names_the_option(text, advice):
    with pytest.raises(BadValueError, match="--time-format") as raised:
        as_micros(text)
    assert advice in str(raised.value)


@pytest.mark.parametrize(
    ("value", "time_format"),
    [
        ("31/01/2024", "%d/%m/%Y"),
        ("2024-01-31T00:00:00Z", "%d/%m/%Y"),
        ("2024-31-01", "%Y-%d-%m"),
        ("1/30/24 19:00:00.000000000 EST", "%m/%d/%y %H:%M:%S.%f %Z"),
        (20240131, "%Y%m%d"),
        (20240131.0, "%Y%m%d"),
        (dt.date(2024, 1, 31), "%Y%m%d"),
        (19753, "days"),
        ("45322", "excel"),
        (45321.9999999999, "excel"),
        (SECONDS, "seconds"),
        (SECONDS * 1000, "milliseconds"),
        (SECONDS * 10**9, "nanoseconds"),
    ],
)
def test_a_format_or_a_unit_says_how_to_read(value, time_format):
    checks.time_format("time_format", time_format)
    times = read_times([{"at": value}] * 64, "at", {}, time_format)
    assert set(times.tolist()) == {SECONDS * 10**6}


def test_a_unit_overrides_the_size_of_a_number():
    assert read_times([{"at": 5}] * 64, "at", {}, "milliseconds")[0] == 5000


@pytest.mark.parametrize("value", ["2024-01-31", "31/01/2024", SECONDS])
def test_what_does_not_fit_the_format_is_refused(value):
    with pytest.raises(BadValueError, match="in the format"):
        as_micros(value, "%Y-%d-%m")


@pytest.mark.parametrize("time_format", ["yyyy-MM-dd", "%Q", "%Y %Y", "%s", "", 5])
def test_a_format_that_can_read_nothing_fails_at_once(time_format):
    with pytest.raises(OptionError, match="strptime format such as"):
        checks.time_format("time_format", time_format)


def add_singly(times, **options):
    selector = Selector(1, oracles.Score("n"), time="at", **options)
    return [selector.add({"n": 1, "at": time}).event_time for time in times]


@pytest.mark.parametrize(
    ("times", "look"),
    [
        ([2019, 2020], "years"),
        ([19720], "days since 1970"),
        ([45322.5], "spreadsheet dates"),
        (["20240131"], "YYYYMMDD"),
        ([202401311200], "YYYYMMDDhhmm"),
        ([0, 28.09], "days and months"),
        (["2024-01-31", "2024"], "years"),
    ],
)
def test_a_number_that_looks_like_a_date_is_warned_of_once(caplog, times, look):
    add_singly(times * 2)
    (message,) = caplog.messages
    assert f"look like {look}. Say which they are with --time-format" in message


def test_seconds_are_taken_in_silence(caplog):
    assert add_singly([0, 5, 1000.5, 2024])[2] == "1970-01-01T00:16:40.500000Z"
    assert add_singly([2024], time_format="seconds") == ["1970-01-01T00:33:44Z"]
    add_singly([SECONDS, SECONDS * 1000, "1960-01-01"])
    Selector(1, oracles.Score("at"), time="at").add_many({"at": n} for n in range(30_000))
    assert caplog.messages == []
