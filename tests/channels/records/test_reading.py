"""Records that went through a spreadsheet."""

import gzip
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given

import qec_insitu as qi
from tests.data.mutations import EDITS, mutated

CLEAN = "syndrome,tau,omega_c,count\n00,0.5,-1.25,12000\n01,0.5,-1.25,7\n11,2,0,3\n"
ROWS = {"syndrome": ["00", "01", "11"], "tau": [0.5, 0.5, 2], "omega_c": [-1.25, -1.25, 0], "count": [12000, 7, 3]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, name="r.csv", code="repetition:3"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return qi.read_records(tmp_path / name, code).to_dict("list")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace("12000", "12.000"),
        CLEAN.replace("12000", '"12,000"'),
        CLEAN.replace("12000", "1.2E+04").replace(",7", ",7.0"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r")[:-1],
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", " "),
        CLEAN.replace("tau", "τ").replace("omega_c", "ω_c").replace("syndrome", "Syndrome"),
        CLEAN.replace("tau", "Tau (µs)").upper(),
        "Run 7, syndrome data at 4 °C\n\n".encode("cp1252") + CLEAN.encode(),
        "sep=;\n" + EUROPEAN,
        CLEAN.replace("\n", "\n,,,\n\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", ',"a note,\nin two lines"\n').replace('"a note,\nin two lines"', "note", 1),
        CLEAN.replace("\n0", "\n'0").replace("-1", "−1"),
    ],
)
def test_the_same_as_the_clean_file(tmp_path, content):
    assert read(tmp_path, content) == ROWS


def test_other_containers(tmp_path):
    pd.DataFrame(ROWS).rename(columns=str.title).assign(notes=[[1], [], [2]]).to_parquet(tmp_path / "r.parquet")
    assert qi.read_records(tmp_path / "r.parquet", "ZZI,IZZ").to_dict("list") == ROWS
    assert qi.read_records(pd.DataFrame(ROWS).set_index("syndrome"), "ZZI,IZZ").to_dict("list") == ROWS
    assert read(tmp_path, gzip.compress(CLEAN.encode()), "r.csv.gz") == ROWS


def test_lost_zeros_are_restored_with_a_warning(tmp_path):
    with pytest.warns(qi.InsituWarning, match="leading zeros were restored"):
        assert read(tmp_path, CLEAN.replace("\n0", "\n")) == ROWS
    with pytest.warns(qi.InsituWarning, match="leading zeros were restored"):
        assert qi.read_records(pd.read_csv(tmp_path / "r.csv"), "repetition:3").to_dict("list") == ROWS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("11,", "110,", r"r\.csv, row 4, column syndrome: '110' has 3 bits"),
        ("11,", "1,", r"row 4, column syndrome: '1' has 1 bits"),
        ("11,", "12,", r"row 4, column syndrome: '12' is not made of 0 and 1"),
        ("11,2", "11,-2", r"row 4, column tau: '-2' is negative"),
        (",7", ",-7", r"row 3, column count: '-7' is negative"),
        (",7", ",7.5", r"row 3, column count: '7.5' is not a whole number"),
        ("11,2", "11,", r"row 4, column tau: the cell is empty"),
        (",0,3", "", r"row 4, column omega_c: the cell is empty"),
        ("11,2", "11,nan", r"row 4, column tau: 'nan' is not a number"),
        ("11,2", "11,2,5", r"row 4: '3' stands beyond the 4 headings"),
        ("11,2", '11,"2,5"', r"has the decimal mark ','"),
        ("11,2", '11,"2', r"not readable as CSV"),
        ("omega_c", "TAU", r"two columns for tau"),
        ("syndrome", "bits", r"no syndrome column"),
        ("syndrome,tau,omega_c,count\n", "", r"no header row"),
        (CLEAN, "syndrome,tau\n", r"has no rows"),
        (CLEAN, "syndrome;count\n00;1.000\n", r"a decimal mark or a thousands mark"),
        (CLEAN, "syndrome,format_version\n00,2\n", r"r\.csv has format version 2"),
    ],
)
def test_faults_are_named_with_their_place(tmp_path, old, new, message):
    with pytest.raises(qi.InputError, match=message):
        read(tmp_path, CLEAN.replace(old, new))


def test_syndromes_of_a_smaller_code_are_not_padded(tmp_path):
    with pytest.raises(qi.InputError, match="'00' has 2 bits, and the code has 4"):
        read(tmp_path, CLEAN, code="five_qubit")


def test_a_control_under_an_unknown_name_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(qi.InsituWarning, match="'omega' is not read"):
        read(tmp_path, CLEAN.replace("omega_c", "omega"))


@pytest.mark.filterwarnings("ignore::qec_insitu.InsituWarning")
@pytest.mark.parametrize("name", ["r.csv", "r.parquet"])
@given(edits=EDITS)
def test_mutated_records_give_a_result_or_our_own_error(name, edits):
    clean = CLEAN.encode() if name == "r.csv" else pd.DataFrame(ROWS).to_parquet()
    data = mutated(clean, edits, overwrite=name == "r.parquet")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(data)
        try:
            result = qi.validate(Path(folder, name), "repetition:3", qi.BitFlip(gamma=0.01))
        except qi.InputError:
            return
    assert 0 <= result.p_value <= 1


@pytest.mark.parametrize("index", ["omega_c", ["tau", "syndrome"], ["count"]])
@pytest.mark.parametrize("drop", [True, False])
def test_the_index_of_a_frame_counts_as_columns(index, drop):
    frame = pd.DataFrame({"syndrome": ["01", "11"], "tau": [0.3, 0.6], "omega_c": [0.7, 1.3], "count": [5, 6]})
    found = qi.read_records(frame.set_index(index, drop=drop), "repetition:3")
    assert found[frame.columns].to_dict() == frame.to_dict()


def test_an_index_that_contradicts_a_column_is_refused():
    frame = pd.DataFrame({"syndrome": ["01"], "tau": [0.3]}, index=pd.Index([0.6], name="tau"))
    with pytest.raises(qi.InputError, match="two columns for tau"):
        qi.read_records(frame, "repetition:3")


def test_a_blank_format_version_is_the_first(tmp_path):
    path = tmp_path / "r.csv"
    path.write_text("syndrome,count,format_version\n00,900,1\n01,20,\n10,70\n")
    assert qi.read_records(path, "repetition:3")["count"].tolist() == [900, 20, 70]
    path.write_text("syndrome,count,format_version\n00,900,1\n01,20,oops\n")
    with pytest.raises(qi.InputError, match=r"row 3.*'oops', which no release writes"):
        qi.read_records(path, "repetition:3")
