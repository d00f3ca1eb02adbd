"""The shape of the package, and that it works once installed."""

import ast
import inspect
import json
import os
import shutil
import subprocess
import sys

import pytest

import gpupsi
from tests.helpers import ROOT

STAGES = ["_model", "_events", "_codegen", "_backends", "_driver", "_runs", "_results", "_studies", "_cli"]
CALLS = [name for name in gpupsi.__all__ if inspect.isfunction(getattr(gpupsi, name))]


@pytest.mark.parametrize("stage", STAGES)
def test_imports_point_one_way(stage):
    paths = list((ROOT / "gpupsi" / stage).glob("*.py"))
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    used = {module.split(".")[1] for module in modules if module.startswith("gpupsi.")}
    assert used and not used & set(STAGES[STAGES.index(stage) + 1 :])


def test_nothing_else_is_public():
    assert {name for name in vars(gpupsi) if not name.startswith("_")} == set(gpupsi.__all__) - {
        "__version__"
    }


@pytest.mark.parametrize("name", CALLS)
def test_docstrings_name_every_argument(name):
    call = getattr(gpupsi, name)
    listed = inspect.getdoc(call).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    heads = [line.partition(" :")[0] for line in listed.splitlines() if not line.startswith(" ")]
    assert sorted(", ".join(heads).split(", ")) == sorted(inspect.signature(call).parameters)


def test_heavy_libraries_are_imported_late():
    script = "import gpupsi, sys; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "numpy" in loaded
    assert not {"scipy", "cupy", "distributed", "pyarrow", "pandas", "matplotlib", "rich"} & set(loaded)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    def call(*line, **keywords):
        done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path, **keywords)
        assert done.returncode == 0, done.stderr
        return done.stdout

    copy, site = tmp_path / "copy", tmp_path / "site"
    for folder in "gpupsi", "kernels":
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / file, copy)
    if source == "wheel":  # by way of a source distribution
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", copy)
        (target,) = tmp_path.glob("dist/*.whl")
    else:
        git = "git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for line in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]:
            call(*git, *line)
        target = f"git+{copy.as_uri()}"
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, target)
    shutil.rmtree(copy)

    env = os.environ | {"PYTHONPATH": str(site)}
    assert call(sys.executable, "-c", "import gpupsi; print(gpupsi.__file__)", env=env).startswith(str(site))
    job = "estimate", "call_centre", "-n", "1e5", "--seed", "1", "--backend", "cpu", "--json"
    expected = gpupsi.estimate(gpupsi.load("call_centre"), 10**5, seed=1, backend="cpu").to_dict()
    assert json.loads(call(site / "bin" / "gpupsi", *job, env=env)) == expected
    assert (site / "gpupsi" / "py.typed").exists()
