"""Which files a module's digest covers."""

import ast
import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest

import qec_insitu
from qec_insitu.sources import CodeDigests


@pytest.mark.parametrize(
    ("line", "file", "is_covered"),
    [
        ("import lab.parts.b", "lab/parts/b.py", True),
        ("import os, lab.a as short", "lab/a.py", True),
        ("from lab.parts import (\n    c,  # first\n    b,\n)", "lab/parts/b.py", True),
        ("from lab.parts import c, \\\r\n b", "lab/parts/b.py", True),
        ("from lab.parts.b import *", "lab/parts/__init__.py", True),
        ("from . import b", "lab/parts/b.py", True),
        ("def f():\n    from ..a import x", "lab/a.py", True),
        ("import beside", "beside.py", True),
        ("from lab.parts import c as b  # b", "lab/parts/b.py", False),
        ("import lab.a", "beside.py", False),
    ],
)
def test_every_form_of_import_is_followed(tmp_path, line, file, is_covered):
    (tmp_path / "lab/parts").mkdir(parents=True)
    for name in ("beside", "lab/__init__", "lab/a", "lab/parts/__init__", "lab/parts/b", "lab/parts/c"):
        (tmp_path / f"{name}.py").touch()
    (tmp_path / "lab/parts/main.py").write_bytes(line.encode())
    module = SimpleNamespace(__name__="lab.parts.main", __file__=tmp_path / "lab/parts/main.py")
    before = CodeDigests().digest(module)
    (tmp_path / file).write_text("x = 1")
    assert (CodeDigests().digest(module) != before) == is_covered


def test_other_installed_packages_are_not_read(tmp_path):
    root = tmp_path / "site-packages"
    (root / "lab").mkdir(parents=True)
    (root / "lab/__init__.py").write_text("import large, lab.a")
    for name in ("large.py", "lab/a.py"):
        (root / name).touch()
    digests = CodeDigests()
    digests.digest(SimpleNamespace(__name__="lab", __file__=root / "lab/__init__.py"))
    assert set(digests._files) == {root / "lab/__init__.py", root / "lab/a.py"}


def test_a_kernels_sources_hold_all_that_pythons_parser_finds_and_little_more():
    digests = CodeDigests()
    digests.digest(importlib.import_module("qec_insitu.decoding.maximum_likelihood.beam"))
    root = Path(qec_insitu.__file__).parent.parent
    for path in digests._files:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qec_insitu."):
                assert Path(importlib.import_module(node.module).__file__) in digests._files
    assert root / "qec_insitu/simd.py" in digests._files
    assert len(digests._files) < len(list(root.glob("qec_insitu/**/*.py"))) / 8
