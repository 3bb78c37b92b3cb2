import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import photonsample as ps

MATRIX = [[0, 2.5, 1], [3, 0, 14], [0.25, 7, 0], [5, 1, 1]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "a.csv"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return ps.read_image(path)

    return read


@pytest.mark.filterwarnings("ignore:.*as labels")
@pytest.mark.parametrize(
    ("separator", "mark"),
    [
        (",", "."),
        (", ", "."),
        ("\t", "."),
        (" ", "."),
        ("   ", "."),
        (";", ","),
        ("\t", ","),
        (" ", ","),
    ],
)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Scan 3; 20 µs, gain 2"], ["# 12 by 4"]]),
    labels=st.sampled_from(["none", "header", "both", "named"]),
)
def test_text_as_people_save_it(read, separator, mark, encoding, newline, title, labels):
    rows = [[f"{value:g}".replace(".", mark) for value in row] for row in MATRIX]
    if labels == "header":
        rows = [["a", "b", "c"], *rows]
    elif labels == "both":
        rows = [["", "a", "b", "c"], *([str(i), *row] for i, row in enumerate(rows))]
    elif labels == "named":
        rows = [[f"r{i}", *row] for i, row in enumerate(rows)]
    text = newline.join([*title, *(separator.join(row) for row in rows)]) + newline
    np.testing.assert_array_equal(read(text, encoding), MATRIX)


def test_what_pandas_writes_is_read_with_a_notice(read):
    with pytest.warns(UserWarning, match="skipped line 1 and the first column"):
        assert read(",0,1\n0,5,6\n1,7,8\n").tolist() == [[5, 6], [7, 8]]


def test_a_missing_value_in_the_first_row_is_no_header(read):
    np.testing.assert_array_equal(read("nan,1\n2,NaN\n"), [[np.nan, 1], [2, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5\n6,7,8", "line 2 has 2 values, but line 1 has 3"),
        ("1,2,x\n4,5,6", "line 1 has 'x', not a number, in column 3"),
        ("1,2,3\n4,,6", "line 2 is empty .* in column 2"),
        (",1,2\n4,5,6\n9,0,0", "line 1 is empty"),
        ("#DIV/0!,2,3\n4,5,6", "line 1 has '#DIV/0!'"),
        ("1;2\n1.234;5", "'1.234' on line 2 could have a decimal mark or a thousands"),
        ("1,5;2\n1.5;5", "other values have decimal points"),
        ("0,5\n1,7\n2,0\n3,0", "first column counts 0, 1, 2"),
        ("0,1,2,3\n5,0,0,1", "line 1 counts 0, 1, 2"),
        ("\n# nothing\n", "no numbers"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
