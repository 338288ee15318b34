import pytest

from beam_csm.errors import OptionError
from beam_csm.io import ReadError
from beam_csm.limits import MAX_RECORD_BYTES

ROWS = [{"id": "a", "n": 1, "tag": "x"}, {"id": "b", "n": 2.5, "tag": "y"}]


@pytest.mark.parametrize(
    "data",
    [
        "id;n;tag\na;1;x\nb;2.5;y\n",
        "id|n|tag\na|1|x\nb|2.5|y\n",
        "id\tn\ttag\na\t1\tx\nb\t2.5\ty\n",
        "sep=;\nid;n;tag\na;1;x\nb;2.5;y\n",
        '"id", "n", "tag"\n"a", "1", "x"\n"b", "2.5", "y"\n',
        "id ,n ,tag \n a ,1,x\nb, 2.5 ,y\n",
        "id,n,tag,\na,1,x,\n,,,\nb,2.5,y,\n,,,\n",
        "id,n,tag\na,1,x,\nb,2.5,y,\n",
        ",id,n,tag\n0,a,1,x\n1,b,2.5,y\n",
    ],
)
def test_tables_as_spreadsheets_save_them(read, data):
    reading = read("a.csv", data.encode())
    assert (reading.events, reading.positions, reading.rejected) == (ROWS, [1, 2], [])


@pytest.mark.parametrize("title", ["Events of May\n\n", "Events,,\n,,\n", "Exported:,today\n\n"])
def test_rows_above_the_header_are_reported_and_take_no_position(read, title):
    reading = read("a.csv", f"{title}id,n,tag\na,1,x\nb,2.5,y\n".encode())
    assert (reading.events, reading.positions, reading.lines) == (ROWS, [1, 2], [4, 5])
    assert [(r.line, r.reason) for r in reading.rejected] == [
        (1, "above the header, which is on line 3")
    ]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("12", 12),
        ("-0.25", -0.25),
        ("1e-07", 1e-07),
        ("007", "007"),
        ("1.10", "1.10"),
        ("1234e56", "1234e56"),
        ("2024-01-31", "2024-01-31"),
        (str(2**70), 2**70),
        ("", None),
        ('"[""a"", 2]"', ["a", 2]),
        ('"{""a"": 0.5}"', {"a": 0.5}),
        ('"[\'a\', ""it\'s""]"', ["a", "it's"]),
        ("[draft]", "[draft]"),
        ("['a' + b]", "['a' + b]"),
    ],
)
def test_a_cell_is_converted_only_if_nothing_is_lost(read, cell, value):
    (event,) = read("a.csv", f"id,cell\na,{cell}\n".encode()).events
    assert (event["cell"], type(event["cell"])) == (value, type(value))


def test_true_is_a_boolean_only_in_a_column_of_booleans(read):
    events = read("a.csv", b"word,flag\ntrue,TRUE\nfalse,\nmaybe,False\n").events
    assert [event["word"] for event in events] == ["true", "false", "maybe"]
    assert [event["flag"] for event in events] == [True, None, False]


def test_a_single_column_is_not_split_at_its_punctuation(read):
    events = read("a.csv", b"text\na|b\nc|d\ne;f\ng|h\n").events
    assert events == [{"text": text} for text in ("a|b", "c|d", "e;f", "g|h")]


def test_lines_are_right_after_a_cell_with_line_breaks(read):
    reading = read("a.csv", b'id,text\na,"one\ntwo"\nb\nc,x,y\nd,z\ne,z\n')
    assert reading.events[0] == {"id": "a", "text": "one\ntwo"}
    assert (reading.lines, reading.positions) == ([2, 6, 7], [1, 4, 5])
    assert [(r.line, r.reason) for r in reading.rejected] == [
        (4, "the header has 2 cells and this row has 1"),
        (5, "the header has 2 cells and this row has 3"),
    ]


def test_a_header_narrower_than_the_data_is_still_the_header(read):
    reading = read("a.csv", b"id,n\na,1,5\nb,2,5\nc,3,5\nd,4\n")
    assert (reading.events, len(reading.rejected)) == ([{"id": "d", "n": 4}], 3)


def test_an_unclosed_quote_costs_one_row(read):
    reading = read("a.csv", b'id,text\na,"oops\nb,fine\nc,"also fine"\n')
    assert [event["id"] for event in reading.events] == ["b", "c"]
    assert [(r.line, r.record) for r in reading.rejected] == [(2, 'a,"oops')]


def test_plain_tsv_may_have_bare_quotes(read):
    events = read("a.tsv", b'id\ttext\na\t"Hi" she said\n').events
    assert events == [{"id": "a", "text": '"Hi" she said'}]


def test_columns_of_one_name_are_refused(read):
    with pytest.raises(ReadError, match="line 1: 2 columns are named 'n'"):
        read("a.csv", b"id,n,n\na,1,2\n")


def test_a_row_over_the_limit_costs_only_itself(read):
    reading = read("a.csv", b"id,text\na,x\nb," + b"x" * (MAX_RECORD_BYTES + 9) + b"\nc,x\n")
    assert reading.lines == [2, 4]
    assert "16 MiB" in reading.rejected[0].reason


def test_stray_quotes_in_tsv_swallow_no_rows_and_no_cells(read, caplog):
    rows = [["a", '"We will', "x"], ["b", "plain", "x"], ["c", '27"', "x"], ["d", '"e', 'f"']]
    data = "".join("\t".join(row) + "\n" for row in [["id", "title", "tag"], *rows])
    reading = read("a.tsv", data.encode())
    assert [list(event.values()) for event in reading.events] == rows
    assert reading.lines == [2, 3, 4, 5]
    assert "line 2: a quote opens a cell that ends on line 4" in caplog.text


def test_a_quoted_cell_of_tsv_may_hold_tabs_and_line_breaks(read, caplog):
    events = read("a.tsv", b'id\ttext\tn\na\t"one\n\ttwo\nthree"\t1\nb\t"x\ty"\t2\n').events
    assert [event["text"] for event in events] == ["one\n\ttwo\nthree", "x\ty"]
    assert caplog.messages == []


def test_a_quoted_cell_of_csv_that_looks_like_rows_gets_a_warning(read, caplog):
    assert len(read("a.csv", b'id,title,tag\na,"We will,x\nb,plain,x\nc,27",x\n').events) == 1
    assert "read as one row" in caplog.text


@pytest.mark.parametrize("header", ["", "id,n,tag\n"])
@pytest.mark.parametrize("names", ["id, n,tag", ["id", "n", "tag"]])
def test_columns_can_be_named(read, caplog, header, names):
    reading = read("a.csv", f"{header}a,1,x\nb,2.5,y\n".encode(), column_names=names)
    assert (reading.events, reading.rejected, caplog.messages) == (ROWS, [], [])


def test_names_that_cannot_apply_are_refused(read):
    with pytest.raises(OptionError, match="different names"):
        read("a.csv", b"1,2\n", column_names="a,a")
    with pytest.raises(ReadError, match="applies to CSV and TSV"):
        read("a.jsonl", b"{}\n", column_names="a")


def test_a_table_of_only_numbers_keeps_its_first_row(read, caplog):
    assert read("a.csv", b"0.9,0.9\n1,2\n").events == [{"0": 0.9, "1": 0.9}, {"0": 1, "1": 2}]
    assert "no header" in caplog.text


@pytest.mark.parametrize(
    ("data", "warns"),
    [
        ("N1,golf\nN2,soup\nN3,news\n", True),
        ("5.1,3.5,setosa\n4.9,3,setosa\n7,3.2,other\n", True),
        ("ham,Go on\nspam,Win now\nham,See you\n", True),
        ("0.1,0.5\n0.2,0.3\n0.4,0.1\n", True),
        ("0,1,2\n0.5,1,2\n3,4,5\n", False),
        ("land,2021,2020\nfr,1,2\nde,3,4\n", False),
        ("id,x1,x2\n1,2,3\n4,5,6\n", False),
    ],
)
def test_a_header_that_looks_like_data_gets_a_warning(read, caplog, data, warns):
    assert len(read("a.csv", data.encode()).events) == 2
    assert ("--column-names" in caplog.text) == warns


@pytest.mark.parametrize(("other", "warns"), [("7,25", True), ("7.25", False)])
def test_a_point_among_decimal_commas_may_mark_thousands(other, warns, read, caplog):
    assert len(read("a.csv", f"id;points\na;2.500\nb;{other}\n".encode()).events) == 2
    assert ("the point in 2.500 may mark thousands" in caplog.text) == warns
