"""A large file of records, counted in pieces."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import qec_insitu as qi
from qec_insitu.channels.records import delimited, reading, tables

CODE = qi.Code.repetition(3)
ROWS = 300_000


class Watched(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(reading, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(delimited, "_PIECE_BLOCKS", 1)
    monkeypatch.setattr(tables, "_PIECE_ROWS", 10**5)


@pytest.mark.parametrize("name", ["r.csv", "r.csv.gz", "r.parquet"])
def test_pieces_add_up_to_the_whole(tmp_path, name):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"syndrome": rng.choice(["00", "01", "11"], ROWS), "tau": rng.choice([0.25, 0.5], ROWS)})
    path = tmp_path / name
    frame.to_parquet(path, row_group_size=40_000) if "parquet" in name else frame.to_csv(path, index=False)
    with Watched(2) as executor:
        for workers in (2, executor):
            assert sorted(reading.count_records(path, CODE, workers).count) == sorted(frame.value_counts())
    assert executor.tasks == 3 + ("parquet" in name)


@pytest.mark.parametrize(
    ("first", "last", "outcome"),
    [
        ("00;0.5;1", "0x;0.5;1", f"row {ROWS + 3}, column syndrome"),
        ("00;0.5;1", "00;0,5;1", f"row {ROWS + 3}, column tau: '0,5' has the decimal mark"),
        ("01;1;1", "1;1;1", f"row {ROWS + 3}, column syndrome: '1' has 1 bits"),
        ("10;0,5;1", "10;1;1.000", ROWS + 1001),
    ],
)
def test_what_only_the_whole_file_shows(tmp_path, first, last, outcome):
    path = tmp_path / "r.csv"
    path.write_text(f"syndrome;tau;count\n{first}\n" + "10;100;1\n" * ROWS + last)
    if isinstance(outcome, int):
        assert reading.count_records(path, CODE, 2).rounds == outcome
    else:
        with pytest.raises(qi.InputError, match=outcome):
            reading.count_records(path, CODE, 2)


def test_the_command_uses_its_workers_and_says_what_was_mended_once(cli, tmp_path):
    (tmp_path / "r.csv").write_text("syndrome,tau\n" + ("0,1.000\n" * 73 + "1,1.000\n10,1.000\n11,1.000\n" * 9) * 3000)
    alone, shared = (cli(f"fit r.csv --code repetition:3 --channel flips --json --workers {n}") for n in (1, 2))
    assert (shared.json, shared.err.count("leading zeros")) == (alone.json, 1)
    with Watched(2) as executor, warnings.catch_warnings(action="ignore"):
        assert qi.fit(tmp_path / "r.csv", CODE, "flips", workers=executor).finding.startswith("p = 0.100")
    assert executor.tasks == 3
