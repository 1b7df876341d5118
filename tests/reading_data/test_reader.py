"""Tables with a row for each cycle, in any encoding, separator and decimal mark, or in Excel."""

import numpy as np
import pandas as pd
import pytest

import pyomo_rc as rc

CLEAN = (
    "cycle,feed[0],feed[1],mean,end\n0,1.5,0.25,0.75,0.5\n1,2.0,0.25,,0.625\n3,2.0,1.0,0.875,0.7\n"
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "feed[0]": [1.5, 2, 2, 2],
        "feed[1]": [0.25, 0.25, 0.25, 1],
        "mean": [0.75, np.nan, np.nan, 0.875],
        "end": [0.5, 0.625, np.nan, 0.7],
    },
    pd.RangeIndex(4, name="cycle"),
)


@pytest.fixture
def read(tmp_path, tank):
    def from_bytes(content, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rc.read_data(path, tank, **options)

    return from_bytes


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Meßreihe bei 25 °C\r\n\r\n" + GERMAN.replace("\n", "\r\n")).encode("cp1252"),
        ("Опыт 1\n" + CLEAN).encode("cp1251"),
        "sep=;\n" + GERMAN,
        CLEAN.replace("end\n", "end\n-,L/h,L/h,[mol/L],\n"),
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        CLEAN.replace("\n", "\n,,,,\n\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("mean,end", ' MEAN ,"End\u00a0"').replace("cycle", "Cycle"),
        CLEAN.replace(",,", ",n/a,").replace("3,2.0", "3,"),
        CLEAN.replace("cycle", "time")
        .replace("\n0,", "\n2,")
        .replace("\n1,", "\n4,")
        .replace("\n3,", "\n8,"),
    ],
)
def test_files_as_labs_save_them(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "No header"),
        (CLEAN.splitlines()[0], "no data below the header"),
        (CLEAN.replace("0.625", "0,625"), "Row 3 has 6 cells"),
        (CLEAN[:-10], "Row 4 has 4 cells"),
        (CLEAN.replace("0.625", "<0.01"), "Row 3, column end holds '<0.01'"),
        (CLEAN.replace("0.625", "1e999"), "Row 3, column end is infinite"),
        (GERMAN.replace("0,625", "0.625"), "Row 3.* has a point"),
        ("cycle;mean\n0;1,250\n1;1,375\n", "Row 2.*thousands separator"),
        (CLEAN.replace("3,2.0", "1,2.0"), "Row 4: cycle 1"),
        (CLEAN.replace("3,2.0", "3,9.0"), "Row 4 has impossible inputs"),
        (CLEAN.replace("0,1.5", "0,"), r"Row 2, column feed\[0\] is empty"),
        ("cycle,feed[0],mean\n0,1,1\n", r"but not feed\[1\]"),
        (CLEAN.replace("end", "Mean"), "mean appears twice"),
        (CLEAN.replace("mean", "means"), "Did you mean 'mean'"),
        (CLEAN.replace("mean", "mean (%)"), "given in %"),
        (CLEAN.replace("cycle", "time"), "Row 3: time 1"),
    ],
)
def test_what_is_ambiguous_is_refused_by_row(read, content, message):
    with pytest.raises(rc.DataError, match=message):
        read(content)


def test_the_decimal_mark_and_extra_columns_can_be_stated(read):
    content = "cycle;mean;operator\n0;1,250;A\n"
    assert read(content, decimal=",", ignore=["operator"])["mean"][0] == 1.25
    with pytest.warns(rc.ResultWarning, match="operator"):
        read(content, decimal=",")


def test_workbooks_and_tables(tmp_path, tank):
    path = tmp_path / "record.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"notes": ["calibrated"]}).to_excel(book, sheet_name="Notes")
        EXPECTED.to_excel(book, sheet_name="Monday", startrow=3, startcol=1)
    for source in (path, EXPECTED, EXPECTED.reset_index()):
        pd.testing.assert_frame_equal(rc.read_data(source, tank), EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        EXPECTED.to_excel(book, sheet_name="Tuesday")
    with pytest.raises(rc.DataError, match="Monday, Tuesday all hold data"):
        rc.read_data(path, tank)
    pd.testing.assert_frame_equal(rc.read_data(path, tank, sheet="Tuesday"), EXPECTED)
