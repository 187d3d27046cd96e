import shlex

import click
import pytest

from qec_insitu.cli import group


@pytest.mark.parametrize("columns", [60, 200])
def test_every_command_is_listed_once_with_its_whole_summary(cli, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    text = cli("--help").out
    flowing = " ".join(text.split())
    for name, command in group.commands.items():
        summary = " ".join(command.help.split("\n\n")[0].split())
        assert flowing.count(f" {name} {summary}") == 1
    assert "\nSimulate:\n  circuit " in text


@pytest.mark.parametrize("name", group.commands)
def test_every_flag_has_help_and_every_example_parses(cli, name):
    command = group.commands[name]
    flags = [each for each in command.params if isinstance(each, click.Option) and not each.hidden]
    assert [flag.name for flag in flags if not flag.help] == []

    _, *examples = cli(f"{name} --help").out.replace("\\\n", "").split("\n    qec-insitu ")
    assert examples
    for called, *arguments in map(shlex.split, examples):
        assert called == name
        command.make_context(name, arguments)
