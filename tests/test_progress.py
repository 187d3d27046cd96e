"""Progress bars."""

import sys

import pytest

import qec_insitu as qi
from qec_insitu import progress
from tests.devices import generated

FITS = {
    "fitting the likelihood": lambda run: qi.learn(run, method="likelihood"),
    "fitting hidden states": qi.learn_twin,
    "fitting the gates": lambda run: qi.characterize(run, plain=True),
}


@pytest.fixture
def run():
    return qi.sample_circuit(generated(3, 3, 0.01, task="repetition_code:memory"), shots=2000, seed=1)


@pytest.mark.parametrize("label", FITS)
def test_a_terminal_sees_a_long_fit_advance_with_the_counting_within_it(label, run, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    FITS[label](run)
    shown = capsys.readouterr().err
    assert all(words in shown for words in (label, "evaluations in", "counting windows"))


def test_a_file_sees_nothing(run, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    qi.learn(run, method="likelihood")
    assert not capsys.readouterr().err
