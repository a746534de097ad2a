"""CSV as people save it reads like a clean file, or names the cause."""

import numpy as np
import pytest

from ngdiag import NgdiagError, NgdiagWarning, open_innovations

CLEAN = """station,departure,sigma_o,channel,qc
Zürich,0.5,1.25,4,0
Oslo,-1234.5,2.0,5,0
Bern,,1.0,5,3
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return open_innovations(tmp_path / "d.csv", **options)

    return read


def assert_clean(found):
    np.testing.assert_array_equal(found.departure, [0.5, -1234.5, np.nan])
    np.testing.assert_array_equal(found.sigma_o, [1.25, 2, 1])
    assert found.channel.values.tolist() == [4, 5, 5] and found.channel.dtype.kind == "i"
    assert found.used.values.tolist() == [True, True, False]
    assert found.station.values.tolist() == ["Zürich", "Oslo", "Bern"]


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()
    ),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",,", ",NaN,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": 'Departures, 12" run\n\n' + CLEAN,
    "title that is a column name": "Innovations\n" + CLEAN,
    "padded title": "Innovations;;;;\n;;;;\n" + EUROPEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "commented heading": "# synthetic\n# " + CLEAN + "# end\n",
    "letter case and units": CLEAN.replace("departure,sigma_o", "O-B (K),Obs Error [K]"),
    "empty rows": CLEAN.replace("Oslo", "\n,,,,\nOslo") + ",,,,\n",
    "trailing separator": CLEAN.replace("0\n", "0,\n"),
    "repeated heading": CLEAN.replace("Oslo", CLEAN.split()[0] + "\nOslo"),
    "minus sign": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("0.5", "5.0D-01"),
    "sentinel": CLEAN.replace(",,", ",-9999,"),
    "not available": CLEAN.replace(",,", ",#N/A,"),
    "spreadsheet error": CLEAN.replace(",,", ",#DIV/0!,"),
    "pasted from markdown": f"```csv\n{CLEAN}```\n",
    "no last newline": CLEAN.rstrip(),
}


@pytest.mark.parametrize("form", SAVED)
def test_reads_like_a_clean_file(read, form):
    assert_clean(read(SAVED[form]))


def test_guesses_are_announced(read):
    with pytest.warns(NgdiagWarning, match="Windows-1252"):
        assert_clean(read(CLEAN.encode("cp1252")))
    assert_clean(read(CLEAN.encode("mac-roman"), encoding="mac-roman"))
    with pytest.warns(NgdiagWarning, match="'Total' is a summary"):
        assert_clean(read(CLEAN + "Total,-1234.0,,,0\n"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("departure,qc\n", "no observations"),
        ("a,b\n1,2\n", "no departure.* among 'a', 'b'"),
        ("0.5\n0.7\n", "no departure"),
        (CLEAN[:-7], "Line 4, the last, is cut short"),
        (
            "Title\n" + CLEAN.replace("Oslo,-1234.5", "\nOslo,oops"),
            "Line 5: 'oops' in column 'departure'",
        ),
        (EUROPEAN.replace(";", ","), "Line 2 does not fit the 5 columns"),
        (CLEAN.replace("Oslo", '"Oslo'), "Line 3 does not fit"),
        (CLEAN.replace("-1234.5", '"1,5"'), "Line 3: '1,5'"),
        ("departure;qc\n1,234;0\n", "decimals or thousands"),
        ("departure,departure\n1,2\n", "could all be 'departure'"),
        ("departure,qc\n1,good\n", "'qc' .* does not hold numbers"),
        (b"PK\x03\x04\x14\x00", "Save a spreadsheet as CSV"),
    ],
)
def test_names_the_cause(read, content, message):
    with pytest.raises(NgdiagError, match=rf"d\.csv: .*{message}"):
        read(content)


def test_labels_that_look_like_something_else(read):
    assert read("station,departure\n#7,0.5\n# a remark\n").station.values.tolist() == ["#7"]
    with pytest.warns(NgdiagWarning, match="'pressure' is kept as text. Line 3: 'about 5'"):
        read("departure,pressure\n1,4\n2,about 5\n")


@pytest.mark.parametrize("heading", ["Pressure (h Pa)", "pressure \uff08hPa\uff09"])
def test_units_of_pressure_as_people_type_them(read, heading):
    assert read(f"omb,{heading}\n1,850\n").pressure.item() == 85000


def test_one_column(read):
    assert read("departure\n0,5\n-1,25\n").departure.values.tolist() == [0.5, -1.25]
    assert read("departure;qc\n1,234;0\n", decimal=",").departure.item() == 1.234


def test_given_columns_replace_detected_ones(read):
    text = "y,x,departure,var,sigma_o,ok,p (hPa)\n3,1,9,4,7,yes,850\n"
    text += "5,-77,9,9,7,True,500\n5,1,9,-1,7,no,10\n"
    roles = {
        "observation": "y",
        "background": "X",
        "variance_o": "var",
        "used": "ok",
        "pressure": "p",
    }
    found = read(text, columns=roles, missing=-77)
    np.testing.assert_array_equal(found.departure, [2, np.nan, 4])
    np.testing.assert_array_equal(found.sigma_o, [2, 3, np.nan])
    assert found.used.values.tolist() == [True, False, False]
    assert found.pressure.values.tolist() == [85000, 50000, 1000]
    assert found.departure.attrs["source_column"] == "y - x"


def test_large_values_are_not_taken_for_sentinels(read):
    found = read("departure\n2.5e15\n-3.4028235e38\n9.96921e36\ninf\n-9.99e9\n")
    np.testing.assert_array_equal(found.departure, [2.5e15, *[np.nan] * 4])


def test_qc_that_removes_everything_says_how_to_get_it_back(read):
    text = "departure,qc\n1,1\n2,1\n,2\n"
    with pytest.warns(NgdiagWarning, match=r"0 of 3 .*2 with QC 1 .* the 2 that .*accept=\[1\]"):
        read(text)
    assert read(text, accept=1).used.values.tolist() == [True, True, False]


def test_several_files_join_in_natural_order(tmp_path):
    (tmp_path / "c10.csv").write_text("departure,type,qc\n3,t,0\n4,t,5\n")
    (tmp_path / "c2.csv").write_text("omb,channel\n1,7\n")
    found = open_innovations(tmp_path / "c*.csv")
    assert found.departure.values.tolist() == [1, 3, 4]
    assert found.type.values.tolist() == ["", "t", "t"]
    assert (
        found.attrs["qc_report"]
        == "2 of 3 observations are used. Left out: 1 with QC 5 (not zero)."
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"departures": "x"}}, "Did you mean 'departure'"),
        ({"columns": {"sigma_b": "sigma"}}, "Unknown column 'sigma'"),
        ({"labels": "pressure"}, "Unknown label 'pressure'"),
        ({"accept": "everything"}, "accept must be"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "klingon"}, "cannot be read as klingon"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(NgdiagError, match=message):
        read(CLEAN, **options)
