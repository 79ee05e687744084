import codecs
import io

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_guided as fg

V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
UNNAMED, NAMED = (fg.point_values(V, [0.2, 0.7], names=names) for names in (None, ["Süd", "north gate"]))
TIMES, VALUES = [0.5, 1.0, 2.5], np.array([[0.25, -1.5], [np.nan, 2e-3], [4.0, np.nan]])
PLAIN = "time,Süd,north gate\n0.5,0.25,-1.5\n1,,2e-3\n2.5,4,NA\n"
FRAME = pd.DataFrame(VALUES, pd.Index(TIMES, name="time"), NAMED.names)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(content, L=NAMED, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return fg.Observations.from_csv(path, L, 1.0, **options)

    return read


def savetxt(**options):
    np.savetxt(file := io.StringIO(), np.column_stack([TIMES, VALUES]), **options)
    return file.getvalue()


def assert_read(data, times=TIMES, values=VALUES):
    np.testing.assert_array_equal(data.times, times)
    np.testing.assert_array_equal(data.values, values)


FILES = {
    **{
        code: PLAIN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850", "mac_roman")
    },
    "big-endian mark": codecs.BOM_UTF16_BE + PLAIN.encode("utf-16-be"),
    "Windows": PLAIN.replace("\n", "\r\n"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "title": "Buoys, March 2024\n# exported\n\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,\n"),
    "case and quotes": PLAIN.replace("time,Süd,north gate", '"Time", "SÜD", "North Gate"'),
    "no header": PLAIN.split("\n", 1)[1],
    "savetxt": savetxt(),
    "savetxt with a header": savetxt(delimiter=",", header="time,Süd,north gate"),
    "pandas": FRAME.to_csv(),
    "pandas with row labels": FRAME.reset_index().to_csv(),
    "R": '"","time","Süd","north.gate"\n"1",0.5,0.25,-1.5\n"2",1,NA,0.002\n"3",2.5,4,NA\n',
    "R's write.table": '"time" "Süd" "north.gate"\n"1" 0.5 0.25 -1.5\n"2" 1 NA 0.002\n"3" 2.5 4 NA\n',
}


@pytest.mark.parametrize("L", [NAMED, UNNAMED], ids=["named", "unnamed"])
@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(read, name, L):
    assert_read(read(FILES[name], L))


def test_named_sensors_find_their_columns(read):
    assert_read(read(FRAME.iloc[:, ::-1].assign(note="fine").to_csv()))
    assert_read(read(FRAME.iloc[:, ::-1].to_csv(), UNNAMED), values=VALUES[:, ::-1])


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M", "%d %b %Y %I:%M %p"]
)
def test_dates(read, form):
    frame = FRAME.set_axis(pd.Timestamp("2024-03-12") + pd.to_timedelta(TIMES, unit="D"))
    assert_read(read(frame.to_csv(date_format=form, index_label="date"), origin="2024-03-12", unit="days"))
    assert_read(fg.Observations.from_pandas(frame, NAMED, 1.0, origin="2024-03-12", unit="days"))


@pytest.mark.parametrize(
    "content, message",
    [
        (PLAIN.replace("2e-3", "2e-3x"), "line 3, column 'north gate'.*not a number"),
        (PLAIN.replace("0.5,", "#DIV/0!,"), "line 2.*#DIV/0!"),
        (PLAIN.replace("1,,", "1,"), "line 3 has 2 cells"),
        (PLAIN.replace("2.5", "0.7"), "line 4.*unsorted"),
        (PLAIN.replace("Süd", "west"), "sensor 'Süd' has no column"),
        ("time;Süd;north gate\n1;1.234;5\n", "line 2.*decimals or thousands"),
        ("time;Süd;north gate\n1;1,5;5\n2;2.5;3\n", "line 2.*line 3.*one decimal mark"),
        ("date,Süd,north gate\n01/02/2024,1,2\n", "line 2.*day or the month first"),
        ("date,Süd,north gate\n2024-01-02,1,2\n", "give origin= and unit="),
        ("", "no row has a time"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        read(content)


def test_lines_are_counted_through_a_long_file(read):
    rows = [f"{i},{i}.5,-{i},\n" for i in range(9000)]
    rows[10] = '10,10.5,-10,"a note\nof two lines"\n\n# a comment\n'
    text = "time,Süd,north gate,note\n" + "".join(rows)
    assert_read(read(text), np.arange(9000), np.arange(9000)[:, None] * [1, -1] + [0.5, 0])
    with pytest.raises(ValueError, match="line 8505, column 'Süd': '8500-5'"):
        read(text.replace("8500.5", "8500-5"))


def test_pandas_and_xarray_go_in_and_out():
    data = fg.Observations(TIMES, VALUES, NAMED, 1.0)
    pd.testing.assert_frame_equal(data.to_pandas(), FRAME)
    assert_read(fg.Observations.from_pandas(FRAME.reset_index().iloc[:, ::-1], NAMED, 1.0))
    for array in (data.to_xarray(), data.to_xarray().T[::-1], data.to_xarray().to_dataset("sensor")):
        assert_read(fg.Observations.from_xarray(array, NAMED, 1.0))


NUMBERS = st.floats(-1e9, 1e9, allow_subnormal=False)


@settings(max_examples=300)
@given(
    times=st.lists(NUMBERS, min_size=1, max_size=5, unique=True).map(sorted),
    cells=st.lists(NUMBERS | st.just(np.nan), min_size=10, max_size=10),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", ".")]),
    missing=st.sampled_from(["", "NA", "NaN"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    header=st.booleans(),
)
def test_any_table_is_read_rightly_or_called_ambiguous(
    read, times, cells, marks, missing, end, encoding, header
):
    values = np.reshape(cells, (5, 2))[: len(times)]
    text = pd.DataFrame(values, pd.Index(times, name="time"), NAMED.names).to_csv(
        sep=marks[0],
        decimal=marks[1],
        na_rep=missing or "NA" * (marks[0] == " "),
        header=header,
        lineterminator=end,
    )
    try:
        data = read(text.encode(encoding))
    except ValueError as error:
        assert "give decimal=" in str(error) or "give delimiter=" in str(error)
        data = read(text.encode(encoding), delimiter=marks[0], decimal=marks[1])
    assert_read(data, times, values)
