"""Sampled records, from circuits and from density matrices."""

import pandas as pd
import pyarrow.parquet as pq
import pytest

import qec_insitu as qi
from tests.channels.simulate.examples import CHANNELS

pytestmark = pytest.mark.filterwarnings("ignore:the Pauli twirl")


@pytest.mark.parametrize("code", ["five_qubit", "steane"])
def test_exact_samples_pass_the_exact_test_and_fail_the_twirled(code):
    records = qi.sample(code, CHANNELS[-1], tau=1, shots=100_000, exact=True, seed=2)
    assert qi.validate(records, code, CHANNELS[-1], exact=True).agrees
    with pytest.warns(qi.InsituWarning, match="standard deviations at this many rounds"):
        assert not qi.validate(records, code, CHANNELS[-1]).agrees


@pytest.mark.parametrize("channel", CHANNELS[:4], ids=lambda channel: channel.name)
def test_the_density_matrix_agrees_with_the_exact_likelihood(channel):
    assert qi.validate(None, "XXXX,ZZZZ,YYYY", channel, tau=0.7, omega_c=0.2, exact=True, seed=3).agrees


@pytest.mark.parametrize(("code", "exact"), [("repetition:3", False), ("repetition:12", False), ("steane", True)])
def test_counts_are_the_rows_counted(code, exact):
    options = {"tau": [0.5, 1], "shots": 70_001, "seed": 4, "exact": exact}
    rows = qi.sample(code, CHANNELS[0], **options)
    counts = qi.sample(code, CHANNELS[0], counts=True, **options)
    assert (
        rows.groupby(["tau", "syndrome"]).size().to_dict() == counts.set_index(["tau", "syndrome"])["count"].to_dict()
    )
    assert rows["round"].tolist() == list(range(140_002))


@pytest.mark.parametrize("name", ["r.parquet", "r.csv", "r.tsv.gz"])
def test_files_hold_the_same_records(tmp_path, name):
    options = {"controls": {"tau": [0.1 + 0.2, 1], "omega_c_2": [0, 0.5]}, "shots": 500, "seed": 5}
    qi.sample("repetition:3", CHANNELS[0], out=tmp_path / name, **options)
    pd.testing.assert_frame_equal(
        qi.read_records(tmp_path / name, "repetition:3"),
        qi.sample("repetition:3", CHANNELS[0], **options),
        check_dtype=False,
    )
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_large_records_are_row_groups_that_say_what_made_them(tmp_path):
    qi.sample("repetition:3", CHANNELS[1], shots=2**21 + 1, out=tmp_path / "r.parquet", seed=6)
    stored = pq.ParquetFile(tmp_path / "r.parquet")
    assert stored.num_row_groups == 3
    about = {
        key.decode().removeprefix("qec_insitu."): value.decode() for key, value in stored.schema_arrow.metadata.items()
    }
    assert (
        about.items()
        >= {"format_version": "1", "seed": "6", "parameters": '{"p": 0.01}', "code": '"repetition:3"'}.items()
    )
