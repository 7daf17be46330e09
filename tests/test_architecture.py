"""The direction of imports, and what editors and readers see of the public names."""

import ast
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfp
from jaxfp.filters.protocol import Observation
from jaxfp.transitions.protocol import Transition

PACKAGE = Path(jaxfp.__file__).parent
FOLDERS = """model data numerics simulate transitions filters effects likelihood starts inference
analysis checks report discover cli"""
ORDER = ["errors", *FOLDERS.split()]
PUBLIC = {name: getattr(jaxfp, name) for name in jaxfp.__all__ if name != "models"} | {
    f"models.{name}": getattr(jaxfp.models, name) for name in jaxfp.models.__all__
}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("folder", ORDER[1:-1])
def test_a_folder_imports_only_from_those_before_it(folder):
    allowed, paths = ORDER[: ORDER.index(folder) + 1], [*PACKAGE.glob(f"{folder}/**/*.py")]
    paths += PACKAGE.glob(f"{folder}.py")
    allowed += ["result"] * (folder == "discover")  # its best model is a Fit
    assert paths
    for path in paths:
        for name in imports(path):
            package, second, *_ = f"{name}.".split(".")
            assert package != "jaxfp" or second in allowed, f"{path} imports {name}"


def test_only_transitions_and_filters_import_from_inside_a_method():
    homes = "transitions", "filters"
    methods = [p.parent for home in homes for p in PACKAGE.glob(f"{home}/*/__init__.py")]
    inside = tuple(f"jaxfp.{folder.parent.name}.{folder.name}." for folder in methods)
    assert len(inside) > 5
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] not in homes:
            assert [name for name in imports(path) if name.startswith(inside)] == [], path


@pytest.mark.parametrize(("protocol", "most"), [(Transition, 8), (Observation, 5)])
def test_a_protocol_has_few_methods(protocol, most):
    methods = [name for name, _ in inspect.getmembers(protocol, callable) if name[0] != "_"]
    assert "plan" in methods and len(methods) <= most, methods


def test_no_behaviour_travels_in_a_global_or_a_context_variable():
    for path in PACKAGE.rglob("*.py"):
        assert not any(isinstance(n, ast.Global) for n in ast.walk(ast.parse(path.read_bytes())))
        assert not [name for name in imports(path) if name.startswith("contextvars")], path


def test_help_does_not_import_jax():
    code = (
        "import sys, contextlib, jaxfp.cli.main as m\n"
        "with contextlib.suppress(SystemExit): m.main(['fit', '--help'])\n"
        "sys.exit('jax' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True)
    assert done.returncode == 0 and b"--drift" in done.stdout


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_docstring_names_the_arguments_and_its_example_runs(name, tmp_path, monkeypatch):
    text = inspect.getdoc(PUBLIC[name])
    arguments, rest = text.split("Args:")[1].split("Returns:")
    for argument in inspect.signature(PUBLIC[name]).parameters:
        assert re.search(rf"\b{argument}\b", arguments), argument
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(rest, {"jaxfp": jaxfp}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.slow
def test_mypy_reveals_every_public_name(tmp_path):
    pytest.importorskip("mypy")
    script = tmp_path / "user.py"
    script.write_text("import jaxfp\n" + "".join(f"reveal_type(jaxfp.{n})\n" for n in PUBLIC))
    command = [sys.executable, "-m", "mypy", str(script)]
    done = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True)
    types = re.findall(r'Revealed type is "(.*)"', done.stdout)
    assert done.returncode == 0 and len(types) == len(PUBLIC), done.stdout
    for name, found in zip(PUBLIC, types, strict=True):
        assert found.startswith("def ("), name
        assert not found.endswith("-> Any"), name


@pytest.mark.slow
def test_a_plain_fit_imports_no_library_that_it_does_not_use():
    """Each takes a good part of a second. `import scipy` loads a subpackage at its first use."""
    script = (
        "import sys, numpy, jaxfp\n"
        "x = numpy.random.default_rng(0).normal(size=500).cumsum()\n"
        "print(jaxfp.fit(jaxfp.Model('-g*x', 'D'), x, dt=1), *sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Converged" in done.stdout, done.stderr
    heavy = {"optax", "pandas", "matplotlib", "scipy.stats", "scipy.optimize", "scipy.special"}
    assert not heavy & set(done.stdout.split())
