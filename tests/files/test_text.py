"""Text as people and instruments save it: read rightly, or refused with the cause."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from robustam import InputError
from tests.files.reading import read

TABLE = [[1.5, -2, 1234.25], [0.04, 5, 6]]
NAN = np.nan


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,1234.25\n0.04,5,6",
        "1.5, -2, 1234.25,\r\n\r\n0.04, 5, 6,\r\n,,,\r\n",
        "1.5\t-2\t1234.25\r.04\t+5\t6.\r",
        "  1.5   -2  1234.25\n 4e-2    5     6",
        "1,5;-2;1234,25\n0,04;5;6",
        "1,5;\u22122;1.234,25\n4,0E-2;5;6",
        "1,5\t-2\t1\u00a0234,25\n0,04\t5\t6",
        "1,5 -2 1234,25\n0,04 5 6",
        '"1,5","-2","1234,25"\n"0,04","5","6"',
        '1.5,-2,"1,234.25"\n0.04,5,6',
        "1.5|-2|1'234.25\n0.04|5|6",
        "1.5D0 -2d0 1.23425D+03\n4D-2 5 6",
        "sep=;\n1.5;-2;1234.25\n0.04;5;6",
        "Run 7, 2026-01-02\n\na,b,c\nV,V,V\n1.5,-2,1234.25\n0.04,5,6\nEnd of data",
        "```csv\n\uff11\uff0e\uff15,-2,1234.25\n0.04,5,6\n```",
        "# a b c\n1.5 -2 1234.25\n% note\n0.04 5 6",
        ",0,1,2\n0,1.5,-2,1234.25\n1,0.04,5,6",
        "0,1,2\n1.5,-2.0,1234.25\n0.04,5.0,6.0",
        "name,a,b,c\nfirst,1.5,-2,1234.25\nsecond,0.04,5,6",
        "2026-01-02 10:00,1.5,-2,1234.25\n2026-01-02 10:01,0.04,5,6",
        "[[1.5, -2, 1234.25], [4e-2, 5, 6]]",
        '{"unit": "V", "values": [["1.5", -2, 1234.25], [0.04, 5, 6]]}',
    ],
)
def test_spellings_of_one_table(text):
    assert read(text).values.tolist() == TABLE


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp437", "mac_roman"],
)
def test_encodings(encoding):
    assert (
        read("Länge µm;b;c\n1,5;-2;1234,25\n0,04;5;6\n".encode(encoding)).values.tolist() == TABLE
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5\n2\n3", [1.5, 2, 3]),
        ("1.5,2,3", [1.5, 2, 3]),
        ("1,5\n2\n3,25", [1.5, 2, 3.25]),
        ("12,34 156,78\n23,45 267,89", [[12.34, 156.78], [23.45, 267.89]]),
        ("1,05\n2,5", [1.05, 2.5]),
        ("amplitude\n1,5\n2,5", [1.5, 2.5]),
        ("row,column\n1,5\n2,5", [[1, 5], [2, 5]]),
        ("NaN\n2\nN/A\n#N/A\ninf", [NAN, 2, NAN, NAN, np.inf]),
        ("1,,3\n,5,6", [[1, NAN, 3], [NAN, 5, 6]]),
        ("1+2i,3-4j\n(5+0j),-2.5i", [[1 + 2j, 3 - 4j], [5, -2.5j]]),
        ("1.0 + 2.0i   3.0 - 4.0i\n5 + 0i  1e-3 - 1e-2i", [[1 + 2j, 3 - 4j], [5, 0.001 - 0.01j]]),
        ("1,5+2,5i;3-4i", [1.5 + 2.5j, 3 - 4j]),
        ('{"real": [1, 2], "imag": [3, 4]}', [1 + 3j, 2 + 4j]),
        ("[1, null, NaN]", [1, NAN, NAN]),
    ],
)
def test_vectors_gaps_and_complex_numbers(text, expected):
    np.testing.assert_array_equal(read(text).values, expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,5", "two columns, or one with a decimal comma"),
        ("1,234;5\n2,500;7", '"1,234" in line 1'),
        ("1.234;987\n2.500;17", '"1.234" in line 1'),
        ("1,2,3\n4,5", "line 2 has 2 values"),
        ("1.5,2\n3.x,4\n5,6", '"3.x" in line 2'),
        ("1.5x,2.5\n3.5,4.5\n5.5,6.5", '"1.5x" in line 1'),
        ("about 1.5,2.5\n3.5,4.5\n5.5,6.5", '"about 1.5" in line 1'),
        ("1.5\n2.5\n3.5x", '"3.5x" in line 3'),
        ("1.5\n#DIV/0!\n3.5", '"#DIV/0!" in line 2'),
        ("1.5\n1_0\n3.5", '"1_0" in line 2'),
        ("1,5;2.5\n3,5;4", "line 1"),
        ("1.5,2.5\n3.5,4.5\nTotal,7", '"Total" in line 3'),
        ("1,3.2 V\n2,3.4 V\n3,3.6 V", "no table of numbers"),
        ("just words\nand more", "no table of numbers"),
        ("", "empty"),
        ("[[1, 2], [3]]", "ragged"),
        ("[1, 2,]", "not valid JSON"),
        ('{"a": [1, 2], "a": [3, 4]}', "appears twice"),
        ('{"a": [1, 2], "b": [3, 4]}', "several arrays"),
        (b"\x01\x02\x03\x04" * 9, "no format that is known"),
    ],
)
def test_what_cannot_be_read_for_certain_is_named(text, cause):
    with pytest.raises(InputError) as raised:
        read(text)
    assert cause in str(raised.value)


@pytest.mark.parametrize(
    "header", ["time (s) signal dark", "# Columns: time signal dark", "signal dark"]
)
def test_a_header_that_does_not_line_up_names_no_column(header):
    with pytest.raises(InputError, match="no header that lines up"):
        read(f"{header}\n1 2.5 3.5\n2 4.5 5.5", dataset="signal")


def test_what_was_passed_over_is_said():
    assert 'line "about 1.5" was taken as a header' in read("about 1.5\n2.5\n3.5").notes[0]
    assert "left out: amplitude" in read("pixel,amplitude\n0,\n1,\n2,").notes[0]


def test_options_and_the_field_settle_doubts():
    assert read("1,5\n2,5", decimal=",").values.tolist() == [1.5, 2.5]
    assert read("1,5\n2,5", expect="vector").values.tolist() == [1.5, 2.5]
    assert read("1,5\n2,5", separator=",").values.tolist() == [[1, 5], [2, 5]]
    assert read("100,200,300\n110,050,310", expect="table").values.shape == (2, 3)
    assert read("1,234;5", decimal=".").values.tolist() == [1234, 5]
    assert read("time;Größe\n0;1,5\n1;2,5".encode("cp1252"), dataset="größe").values.tolist() == [
        1.5,
        2.5,
    ]


@given(
    arrays(float, st.tuples(st.integers(2, 5), st.integers(3, 5)), elements=st.floats(-1e9, 1e9)),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]
    ),
    st.sampled_from(["", "Title\n", "# comment\n\n"]),
)
def test_any_table_comes_back_exactly(table, dialect, header):
    separator, decimal = dialect
    lines = [
        separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in table
    ]
    np.testing.assert_array_equal(read(header + "\n".join(lines)).values, table)


@pytest.mark.parametrize(
    ("header", "separator"),
    [
        ("x_um,y_nm", ","),
        ("Scan 7,Monday\nx (\u00b5m),y [nm]", ","),
        ("x;y\nmicrons;(nm)", ";"),
        ("# x (um) y (nm)", " "),
        ("# x/um y/nm", ","),
        ("x_\u00e6m,y_nm", ","),
    ],
)
def test_units_in_a_header(header, separator):
    table = read(f"{header}\n1.5{separator}2\n3{separator}4.5")
    assert ([name[0] for name in table.columns], table.units) == (["x", "y"], ["um", "nm"])


def test_empty_cells_that_are_values():
    np.testing.assert_array_equal(read('a\n""\n1.5\n""\n2\n""').values, [NAN, 1.5, NAN, 2, NAN])
    assert read('Title\n""\na\n1.5\n2').values.tolist() == [1.5, 2]
    assert read('1.5,2\n""\n3,4').values.shape == (2, 2)
    for text in ("row,column\n,0\n0,3\n1,6", ",0\n0,3\n0,6"):
        assert read(text, expect="table").values.shape == (3, 2)


def test_several_columns_by_name():
    table = read("n,pos_a,pos_b\n1,2.5,3\n2,4.5,5", dataset="pos_b, pos_a")
    assert (table.values.tolist(), table.units) == ([[3, 2.5], [5, 4.5]], None)


def test_an_empty_last_column_is_mentioned():
    table = read("1.5,2.5,\n3.5,4.5,")
    assert (table.values.shape, table.notes) == ((2, 2), ["The cells after column 2 are empty."])
