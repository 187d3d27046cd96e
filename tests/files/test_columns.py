"""Tables as files."""

from qec_insitu.files.columns import write_table


def test_text_in_a_table_cannot_become_a_formula(tmp_path):
    write_table(tmp_path / "t.csv", {"=name": ["=1+1", " @x", "-y", "plain"], "value": [-1.0, 2, 3, 4]})
    assert (tmp_path / "t.csv").read_text().splitlines() == ["'=name,value", "'=1+1,-1.0", "' @x,2", "'-y,3", "plain,4"]
