"""Synthetic DART observation sequences."""

import gzip
import re
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ngdiag import NgdiagError, open_innovations
from ngdiag._base import budgets
from ngdiag._io.innovations.dart.records import _number

NAMES = [
    "NCEP BUFR observation",
    "prior ensemble mean",
    "prior ensemble spread",
    "Data QC",
    "DART quality control",
]
TYPES = {4: "GPSRO_REFRACTIVITY", 68: "ACARS_TEMPERATURE"}
# The five values, the type, the vertical coordinate's value and code, and the error variance.
RECORDS = [
    ([250.5, 250.0, 0.5, 1, 0], 68, 50000.0, 2, 4.0),
    ([200.0, 202.0, 0.25, 0, 2], 4, 2600.0, 3, 6.25),
    ([210.0, -888888.0, -888888.0, 0, 4], 4, 2800.0, 3, 1.0),
    ([260.0, 250.0, 0.5, 1, 7], 68, 85000.0, 2, 0.25),
    ([251.0, 250.0, 0.5, 1, 1], 4, 3000.0, 3, 9.0),
]


def as_text(names=NAMES):
    lines = [" obs_sequence", "obs_type_definitions", "2", *(f"{n} {t}" for n, t in TYPES.items())]
    lines += ["num_copies: 3 num_qc: 2", "num_obs: 5 max_num_obs: 5", *names, "first: 1 last: 5"]
    for number, (values, kind, vertical, which, variance) in enumerate(RECORDS, 1):
        lines += [
            f" OBS {number}",
            *(f"  {v:.16f}  " for v in values),
            "-1 -1 -1",
            "obdef",
            "loc3d",
        ]
        lines += [f"{np.pi} {np.pi / 4} {vertical} {which}", "kind", str(kind)]
        lines += ["gpsroref 1", "0.0 0.0 0.0 0.0 0.0 0.0 GPSREF"] * (kind == 4)
        lines += ["43200 153005", f"{variance:.16f}"]
    return "\n".join([*lines, ""]).encode()


def as_binary(order="<", real="d", radiances=False):
    def record(form, *values):
        body = struct.pack(order + form.replace("r", real), *values)
        return struct.pack(order + "i", len(body)) + body + struct.pack(order + "i", len(body))

    parts = [record("12s", b"obs_sequence"), record("20s", b"obs_type_definitions"), record("i", 2)]
    parts += [record("i31s", n, name.ljust(31).encode()) for n, name in TYPES.items()]
    parts += [record("4i", 3, 2, 5, 5), *(record("64s", n.ljust(64).encode()) for n in NAMES)]
    parts += [record("2i", 1, 5)]
    for values, kind, vertical, which, variance in RECORDS:
        parts += [*(record("r", value) for value in values), record("3i", -1, -1, -1)]
        parts += [record("3ri", np.pi, np.pi / 4, vertical, which), record("i", kind)]
        # Lines of the type's own, some of them as long as the time and the variance.
        parts += [record("8s", b"gpsroref"), record("r", 0.0), record("r", 0.0)] * (kind == 4)
        if radiances and kind == 68:
            parts += [record("5s", b"mw   "), record("2r", 1, 2), record("4i", 1, 19, 3, 5)]
            parts += [record("2r", 0, 0), record("5r", 0, 0, 0, 0, 0), record("i", 1)]
        parts += [record("2i", 43200, 153005), record("r", variance)]
    return b"".join(parts)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "obs_seq.final").write_bytes(content)
        return open_innovations(tmp_path / "obs_seq.final", **options)

    return read


FORMS = {
    "text": as_text(),
    "windows": as_text().replace(b"\n", b"\r\n"),
    "old mac": as_text().replace(b"\n", b"\r"),
    "utf-16": as_text().decode().encode("utf-16"),
    "no last newline": as_text().rstrip(),
    "cray": re.sub(rb"(\d) (?=\d)", rb"\1,  ", as_text())
    .replace(b"-1 -1 -1", b"39,  2*-1")
    .replace(b"0.0,  0.0,  0.0,", b"3*0.,"),
    "gzip": gzip.compress(as_text()),
    "binary": as_binary(),
    "big-endian": as_binary(">"),
    "single precision": as_binary(real="f"),
}


@pytest.mark.parametrize("batch_bytes", [2**25, 700])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_innovations(read, form, batch_bytes, monkeypatch):
    monkeypatch.setattr(budgets, "DART_BYTES", batch_bytes)
    found = read(FORMS[form])
    np.testing.assert_array_equal(found.departure, [0.5, -2, np.nan, 10, 1])
    np.testing.assert_array_equal(found.used, [True, True, False, False, False])
    np.testing.assert_array_equal(found.sigma_o, [2, 2.5, 1, 0.5, 3])
    np.testing.assert_array_equal(found.sigma_b, [0.5, 0.25, np.nan, 0.5, 0.5])
    np.testing.assert_array_equal(found.pressure, [50000, np.nan, np.nan, 85000, np.nan])
    np.testing.assert_allclose(found.latitude, 45, rtol=1e-6)
    assert found.type.values.tolist() == [TYPES[record[1]] for record in RECORDS]
    assert (found.time == np.datetime64("2019-12-01T12:00")).all()


MICROWAVE = b"\n68\n mw\n1.0 2.0\n1 19 3 5\n0.0 0.0\n0.0 0.0 0.0\n0.0 0.0\n1\n"


@pytest.mark.parametrize(
    "content",
    [
        as_text().replace(b"\n68\n", MICROWAVE),
        as_text().replace(b"\n68\n", b"\n68\n visir\n1., 2., 2*-888888.\n1, 19, 3, 5\n0.\n1\n"),
        as_binary(radiances=True),
        as_binary(">", "f", radiances=True),
    ],
    ids=range(4),
)
def test_radiances_have_their_channel_and_instrument(read, content):
    found = read(content)
    np.testing.assert_array_equal(found.channel, [5, np.nan, np.nan, 5, np.nan])
    np.testing.assert_array_equal(found.sigma_o, [2, 2.5, 1, 0.5, 3])
    assert found.instrument.values.tolist() == ["amsua", "", "", "amsua", ""]
    assert found.platform[0] == "1-19"


def test_accept_never_uses_a_row_without_a_departure(read):
    assert read(as_text(), accept=[0, 7]).used.values.tolist() == [1, 0, 0, 1, 0]
    assert read(as_text(), accept="all").used.values.tolist() == [1, 1, 0, 1, 1]


@pytest.mark.parametrize(("form", "slack"), [("text", 8), ("binary", 1)])
def test_a_cut_anywhere_in_the_last_record_names_it(read, form, slack):
    whole = FORMS[form]
    start = whole.index(b" OBS 5") if form == "text" else whole.index(struct.pack("<id", 8, 251))
    for size in range(start, len(whole) - slack, 3):
        with pytest.raises(NgdiagError, match=r"obs_seq\.final: Record 5 of 5 is cut short"):
            read(whole[:size])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (as_text()[:70], "header is cut short"),
        (as_binary()[:70], "header is cut short"),
        (as_text().replace(b"202.0000", b"********"), "Record 2 of 5"),
        (as_text() + as_text(), "Record 5 of 5|More follows"),
        (as_binary() + as_binary(), "Record 5 of 5|More follows"),
        (as_text(["observation", "truth", "other", "QC", "QC 2"]), "no 'prior ensemble mean'"),
        (gzip.compress(as_text())[:100], "gzip file is cut short"),
    ],
    ids=range(7),
)
def test_damage_is_named(read, content, message):
    with pytest.raises(NgdiagError, match=message):
        read(content)


@given(st.floats(-1e100, 1e100).filter(lambda x: abs(x) > 1e-100), st.sampled_from(["r", "E", "D"]))
def test_numbers_parse_as_python_does(value, style):
    text = repr(value) if style == "r" else f"{value:.20E}".replace("E", style)
    data = np.frombuffer(text.encode(), np.uint8)
    assert _number(data, 0, data.size) == pytest.approx(value, rel=1e-15, abs=0)
