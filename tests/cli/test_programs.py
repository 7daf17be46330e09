"""The command's store of compiled programs. A new store stands for a new process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from jaxfp import Model
from jaxfp.cli import programs
from jaxfp.cli.programs import Programs
from jaxfp.model.process import Process
from jaxfp.numerics.compilation import quick_jit
from jaxfp.transitions.coefficients import tabulate

X = np.linspace(1, 2, 5)


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(function, *arguments):
        monkeypatch.setattr(quick_jit, "store", Programs(tmp_path))
        return function(*arguments)

    return run


def test_unlike_processors_of_one_name_keep_separate_programs(run, tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_setting", programs._setting.__wrapped__)
    read = Path.read_text
    for flags, clock, count in (("avx", 1, 1), ("avx", 2, 1), ("avx avx512f", 2, 2)):
        info = f"processor\t: 0\ncpu MHz\t: {clock}\nflags\t: {flags}\n"
        monkeypatch.setattr(
            Path,
            "read_text",
            lambda path, *a, info=info, **k: (
                info if path.name == "cpuinfo" else read(path, *a, **k)
            ),
        )
        run(tabulate, Process(Model("-a*x", "b"), {"a": 2, "b": 3}), X)
        assert len(list(tmp_path.iterdir())) == count


def test_a_kept_program_serves_its_own_model_only(run, tmp_path, compilations):
    cases = [
        (Model("-a*x", "b"), -2 * X, 3),
        (Model("-a*x**2", "b"), -2 * X**2, 3),
        (Model("-b*x", "a"), -3 * X, 2),
        (Model("-a*x", sigma="b"), -2 * X, 4.5),
    ]
    for _ in range(2):
        compilations.clear()
        for model, drift, diffusion in cases:
            found = run(tabulate, Process(model, {"a": 2, "b": 3}), X)
            np.testing.assert_allclose(found, [drift, np.full(5, diffusion)], rtol=1e-6)
    assert compilations == []
    assert len(list(tmp_path.iterdir())) == len(cases)


def test_a_damaged_program_is_compiled_again(run, tmp_path):
    process = Process(Model("-a*x", "1"), {"a": 2})
    run(tabulate, process, X)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    np.testing.assert_allclose(run(tabulate, process, X)[0], -2 * X)
    assert path.stat().st_size > len(whole) // 2


@quick_jit
def inverse(a):
    return jnp.linalg.inv(a)


def test_functions_and_lapack_are_left_to_jax(run, tmp_path):
    process = Process(Model(lambda x, p: -p * x, lambda x, p: 1.0), 2.0)
    np.testing.assert_allclose(run(tabulate, process, X)[0], -2 * X)
    np.testing.assert_allclose(run(inverse, np.diag(X)), np.diag(1 / X), rtol=1e-6)
    assert not list(tmp_path.iterdir())


def test_commands_may_share_a_folder_with_jax(tmp_path):
    x = np.random.default_rng(0).normal(size=200).cumsum()
    np.savetxt(tmp_path / "x.csv", x)
    words = "-m jaxfp fit x.csv --dt 1 --drift 0 --diffusion D --method euler --json"
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAXFP_CACHE", "JAXFP_CACHE"):
        variables = os.environ | {name: "cache"}
        out = subprocess.check_output([sys.executable, *words.split()], cwd=tmp_path, env=variables)
        assert json.loads(out)["params"]["D"] == pytest.approx(np.mean(np.diff(x) ** 2) / 2, 1e-4)
    assert list(tmp_path.glob("cache/*.program"))
