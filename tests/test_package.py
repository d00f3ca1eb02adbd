"""The shape of the package, and that it works once installed."""

import ast
import graphlib
import importlib.util
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import typing

import pytest

import gpupsi
from tests.helpers import ROOT

STAGES = [
    "_expressions",
    "_model",
    "_formats",
    "_events",
    "_analysis",
    "_routines",
    "_codegen",
    "_backends",
    "_driver",
    "_runs",
    "_results",
    "_methods",
    "_api",
    "_cli",
]
BY_NAME = re.compile(r"(==|!=|in) \(?'(auto', ')?(cuda|cpu|numpy)'|isinstance.*(Cuda|Cpu)")
CALLS = [name for name in gpupsi.__all__ if inspect.isfunction(getattr(gpupsi, name))]


def imported(text, package):
    """By any import at any depth, relative ones and those of `from gpupsi import stage` included."""
    names = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
    return names


def stages_used(text, package):
    parts = [[*name.split("."), ""] for name in imported(text, package) if name.partition(".")[0] == "gpupsi"]
    return {part[1] if part[1].startswith("_") else "_api" for part in parts}


def test_no_modules_import_each_other_in_a_circle():
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "gpupsi").rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        names = imported(path.read_text("utf-8"), module.rpartition(".")[0])
        graph[module] = (names | {name.rpartition(".")[0] for name in names}) & paths.keys()
    graphlib.TopologicalSorter(graph).prepare()
    graph["gpupsi._backends.base"].add("gpupsi._backends.ensembles")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_the_architecture_names_every_package():
    text = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    assert re.findall(r"^\| `(_\w+)` \|", text, re.MULTILINE) == STAGES


@pytest.mark.parametrize("stage", STAGES)
def test_imports_point_one_way(stage):
    for path in (ROOT / "gpupsi" / stage).rglob("*.py"):
        used = stages_used(path.read_text("utf-8"), ".".join(path.parent.relative_to(ROOT).parts))
        assert not used & set(STAGES[STAGES.index(stage) + 1 :]), path


def test_control_late_and_relative_imports_are_seen():
    text = "def f():\n    from ..._cli import main\n    import gpupsi._runs.job\n"
    text += "    from gpupsi import _driver, solve"
    assert stages_used(text, "gpupsi._formats.jmt") == {"_cli", "_runs", "_driver", "_api"}
    assert {path.parent.name for path in (ROOT / "gpupsi").glob("*/__init__.py")} == set(STAGES)


def test_only_the_backends_compare_a_backends_name():
    for path in (ROOT / "gpupsi").rglob("*.py"):
        tests = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.Compare | ast.Call)
        ]
        named = [text for text in map(ast.unparse, tests) if BY_NAME.search(text)]
        assert "_backends" in path.parts or not named, path


@pytest.mark.parametrize("name", [name for name in CALLS if hasattr(getattr(gpupsi, name), "_options")])
def test_the_keywords_that_an_editor_sees_are_the_declared_ones(name):
    call = getattr(gpupsi, name)
    (keywords,) = typing.get_args(call.__wrapped__.__annotations__["keywords"])
    assert set(typing.get_type_hints(keywords)) == set(call._options)
    with pytest.raises(TypeError, match="unexpected keyword argument 'sede'"):
        call(None, sede=1)


def test_nothing_else_is_public():
    assert {name for name in dir(gpupsi) if not name.startswith("_")} == set(gpupsi.__all__) - {"__version__"}


@pytest.mark.parametrize("name", CALLS)
def test_docstrings_name_every_argument(name):
    call = getattr(gpupsi, name)
    listed = inspect.getdoc(call).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    heads = [line.partition(" :")[0] for line in listed.splitlines() if not line.startswith(" ")]
    assert sorted(", ".join(heads).split(", ")) == sorted(inspect.signature(call).parameters)
    assert re.search(r"(Returns|Yields)\n-+\n.*Raises\n-+\n.*Examples\n-+\n", inspect.getdoc(call), re.DOTALL)


def test_heavy_libraries_are_imported_late():
    script = "from gpupsi import *; import sys; print(*{name.partition('.')[0] for name in sys.modules})"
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


def test_a_small_estimate_loads_only_what_it_needs():
    script = "import sys; from gpupsi._cli.main import main; main(); print(*sys.modules)"
    line = [sys.executable, "-c", script, "estimate", "fork_join", "-n", "99", "--backend", "cpu"]
    loaded = set(subprocess.check_output(line, cwd=ROOT, text=True).split())
    assert "gpupsi._backends.cpu.backend" in loaded
    assert not loaded & {
        "numpy.ma",
        "numpy.random",
        "gpupsi._backends.cuda.backend",
        "gpupsi._methods.solver",
        "gpupsi._methods.draws",
        "gpupsi._formats.matrix",
        "gpupsi._formats.jmt",
        "gpupsi._runs.cluster",
    }


def test_the_package_alone_loads_nothing():
    script = "import gpupsi, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert {name for name in loaded if name.startswith(("gpupsi", "numpy"))} == {"gpupsi", "gpupsi._version"}
