"""A second record of a similar length compiles nothing, whatever the kind of model."""

import pytest

import jaxfp
from benchmarks.workloads import WORKLOADS

KINDS = "splines", "noise", "oscillator", "inertia", "season", "lognormal", "jumps"


@pytest.mark.parametrize(
    "kind", ["well", *(pytest.param(k, marks=pytest.mark.slow) for k in KINDS)]
)
def test_a_second_record_compiles_nothing(kind, compilations):
    work = WORKLOADS[kind]
    x = work.record(0, 510)
    jaxfp.fit(work.model, x[:500], dt=work.dt).goodness_of_fit()
    compilations.clear()
    jaxfp.fit(work.model, x[-491:], dt=work.dt).goodness_of_fit()
    assert compilations == []


@pytest.mark.slow
def test_nor_does_a_second_fit_in_the_plane(compilations):
    work = WORKLOADS["plane"]
    x = work.record(0, 2010)
    jaxfp.fit(work.model, x[:2000], dt=work.dt)
    compilations.clear()
    jaxfp.fit(work.model, x[-1991:], dt=work.dt)
    assert compilations == []
