"""The benchmark's check of a device against the CPU."""

import pytest

from benchmarks import speed


@pytest.mark.parametrize(("shift", "agrees"), [(0.001, True), (0.02, False), (float("nan"), False)])
def test_an_answer_that_differs_from_the_cpus_fails(monkeypatch, shift, agrees):
    def launch(*words, JAX_PLATFORMS=None):
        value = 1 + (0 if JAX_PLATFORMS == "cpu" else shift)
        found = {"seconds": [2, 1], "GB": 1, "params": [value, 3], "stderr": [0.1, 0]}
        return speed.json.dumps(found | {"programs": [3, 900, 20, 0.5]})

    monkeypatch.setattr(speed, "launch", launch)
    line, passed = speed.fit_row("well", 1.0, grow=False, check=True)
    assert passed == agrees and ("DIFFERS" not in line) == agrees
