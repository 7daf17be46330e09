"""Nonlinear models in the units of their fields, and a simulator that shares no code with jaxfp."""
# ruff: noqa: E501

import math
from typing import NamedTuple

import numpy as np

_FUNCTIONS = {
    name: getattr(math, name)
    for name in ["exp", "log", "sqrt", "sin", "cos", "tanh", "sinh", "atan"]
}
_FUNCTIONS |= {"sign": lambda x: math.copysign(1, x), "pi": math.pi}


class Case(NamedTuple):
    drift: str
    sigma: str
    values: str
    dt: float
    x0: float
    positive: bool = False
    series: int = 1  # a growth curve is seen many times over, each time from x0

    @property
    def truth(self) -> dict[str, float]:
        return {k: float(v) for k, v in (pair.split("=") for pair in self.values.split())}


def simulate(
    case: Case, seed: int | list[int], n: int = 800, substeps: int = 100
) -> list[np.ndarray]:
    """Euler and Maruyama's scheme, with the formulas run by Python itself."""
    source = f"lambda x: ({case.drift}, {case.sigma})".replace("^", "**")
    terms, step = eval(source, _FUNCTIONS | case.truth), case.dt / substeps
    rng, paths = np.random.default_rng(seed), []
    for _ in range(case.series):
        path = [x := case.x0]
        for kicks in rng.normal(0, step**0.5, (n // case.series, substeps)).tolist():
            for kick in kicks:
                drift, sigma = terms(x)
                x += drift * step + sigma * kick
                x = abs(x) if case.positive else x
            path.append(x)
        paths.append(np.array(path))
    return paths


# fmt: off
# The search was developed on these.
MODELS = {
    # Cell biology and pharmacology
    "gene switch": Case("a + b*x^n/(K^n + x^n) - g*x", "s*sqrt(x)", "a=4 b=16 K=120 n=4 g=0.1 s=0.9", 5, 60, True),
    "self-repression": Case("b/(1 + (x/K)^n) - g*x", "s*sqrt(x)", "b=90 K=400 n=3 g=0.05 s=2.5", 2, 500, True),
    "Michaelis-Menten": Case("u - V*x/(K + x)", "s*x", "u=3e-7 V=8e-7 K=2e-5 s=0.08", 15, 1e-5, True),
    "substrate inhibition": Case("u - V*x/(K + x + x^2/J) - g*x", "s*sqrt(x)", "u=2 V=6 K=8 J=20 g=0.02 s=0.7", 2, 10, True),
    "calcium release": Case("j + v*x^2/(K^2 + x^2) - g*x", "s*x", "j=40 v=900 K=350 g=1.4 s=0.45", 0.2, 100, True),
    "receptor turnover": Case("k - g*x - V*x/(K + x)", "s*x^p", "k=50 g=0.02 V=60 K=300 s=0.9 p=0.7", 2, 600, True),
    # Ecology
    "theta-logistic": Case("r*x*(1 - (x/K)^th)", "s*x", "r=0.5 K=800 th=2 s=0.3", 1, 700, True),
    "Allee effect": Case("m + r*x*(x/A - 1)*(1 - x/K)", "s*x", "m=25 r=0.3 A=400 K=1500 s=0.3", 0.5, 1200, True),
    "spruce budworm": Case("r*x*(1 - x/K) - B*x^2/(A^2 + x^2)", "s*x", "r=1.5 K=3e5 B=8e4 A=3e4 s=0.4", 0.25, 5e4, True),
    "Ricker": Case("b*x*exp(-c*x) - d*x", "s*x", "b=2 c=4e-4 d=0.4 s=0.4", 0.5, 4000, True),
    "Beverton-Holt": Case("b*x/(1 + c*x) - d*x", "s*x", "b=1.8 c=2e-6 d=0.5 s=0.4", 0.5, 1e6, True),
    "lake phosphorus": Case("a - b*x + r*x^q/(m^q + x^q)", "s*x", "a=12 b=0.6 r=40 m=50 q=8 s=0.3", 0.5, 25, True),
    # Growth
    "Gompertz tumour": Case("a*x*log(K/x)", "s*x", "a=0.08 K=2500 s=0.1", 2, 50, True, 20),
    "Richards": Case("r*x*(1 - (x/K)^v)", "s*x", "r=0.4 K=320 v=0.5 s=0.08", 1, 10, True, 25),
    "von Bertalanffy mass": Case("a*x^p - b*x", "s*x", "a=6 p=0.67 b=0.5 s=0.12", 0.5, 60, True, 25),
    "Monod growth": Case("m*x*(C - x)/(K + C - x)", "s*x", "m=0.7 C=12 K=9 s=0.06", 0.5, 0.5, True, 25),
    # Chemistry and engineering
    "Arrhenius reactor": Case("h*(T - x) + A*exp(-E/x)", "s", "h=0.5 T=320 A=2e6 E=4400 s=14", 0.4, 330),
    "radiative cooling": Case("q - c*x^n", "s", "q=40 c=1e-10 n=4 s=70", 1, 800),
    "diode": Case("j - c*exp(x/V)", "s", "j=50 c=1e-8 V=0.026 s=0.3", 2e-4, 0.58),
    "draining tank": Case("q - c*x^p", "s*sqrt(x)", "q=0.002 c=0.0015 p=0.5 s=0.012", 400, 1.8, True),
    "dry friction": Case("-mu*sign(x) - g*x", "s", "mu=1 g=0.3 s=1.2", 0.3, 0.1),
    "quadratic drag": Case("f - c*x*abs(x)", "s", "f=9.8 c=0.004 s=12", 1, 50),
    "saturating controller": Case("-u*tanh((x - m)/w)", "s", "u=3 m=1500 w=12 s=10", 2, 1500),
    "dead band": Case("-k*(max(x - w, 0) + min(x + w, 0))", "s", "k=0.02 w=30 s=4", 20, 0),
    # Physics
    "Morse bond": Case("2*F*(exp(-2*a*(x - r)) - exp(-a*(x - r))) - c", "s", "F=3 a=18 r=0.15 c=0.5 s=0.3", 0.002, 0.15),
    "colloid by a wall": Case("B*exp(-x/l) - G", "s", "B=4e-5 l=3e-8 G=6e-7 s=3e-7", 0.005, 1.5e-7),
    "washboard": Case("f - a*sin(k*x)", "s", "f=20 a=150 k=0.785 s=15", 0.003, 0),
    "Gaussian trap": Case("-k*x*exp(-x^2/w^2) - g*x", "s", "k=300 w=0.25 g=20 s=2.5", 0.001, 0),
    "laser intensity": Case("q + G*x/(1 + x/S) - c*x", "s*sqrt(x)", "q=4e9 G=3e7 S=2000 c=2e7 s=7e4", 3e-8, 1500, True),
    "Curie-Weiss": Case("(tanh(b*x + h) - x)/tau", "s", "b=1.4 h=0.02 tau=0.003 s=7", 0.001, 0.5),
    # Earth
    "ice-albedo": Case("Q*tanh((x - T)/w) - B*(x - m)", "s", "Q=2.5 T=270 w=4 B=0.2 m=271 s=4.5", 1, 280),
    "Stommel box": Case("F - x*(1 + m*(1 - x)^2)", "s", "F=1.1 m=6.2 s=0.3", 0.2, 0.3),
    "river recession": Case("p - k*x^b", "s*x", "p=12 k=0.004 b=1.6 s=0.3", 1, 150, True),
    "wind speed": Case("-g*(x - m) + c/x", "s*x^p", "g=0.15 m=5 c=2 s=0.7 p=0.3", 1, 7, True),
    # Neuroscience
    "exponential neuron": Case("(E - x + d*exp(-(x - V)/d))/tau", "s", "E=-68 d=3 V=-66 tau=12 s=2", 2, -62),
    "firing rate": Case("(R/(1 + exp(-(x - h)/w)) + b - x)/tau", "s*sqrt(x)", "R=40 h=26 w=6 b=6 tau=0.02 s=12", 0.008, 10, True),
    # Finance
    "CKLS": Case("k*(m - x)", "s*x^p", "k=0.6 m=0.06 s=1.1 p=1.4", 1 / 12, 0.06, True),
    "Ait-Sahalia": Case("a/x - b + c*x - d*x^2", "s*x^p", "a=0.0007 b=0.02 c=0.5 d=4 s=0.8 p=1.5", 1 / 4, 0.08, True),
    "three halves": Case("k*x*(m - x)", "s*x^1.5", "k=20 m=0.05 s=2", 1 / 12, 0.05, True),
    "CEV index": Case("k*(m - x)", "s*x^p", "k=0.07 m=15 s=0.004 p=2", 1, 15, True),
    "hyperbolic": Case("-a*(x - m)/sqrt(d^2 + (x - m)^2)", "s", "a=30 m=100 d=4 s=18", 0.05, 100),
    "smooth transition": Case("-k*(x - m)*(1 - exp(-c*(x - m)^2))", "s", "k=3 m=1.2 c=60 s=0.2", 1 / 12, 1.2),
}

# These were first run when the search was finished.
FRESH = {
    "Hill elimination": Case("u - V*x^n/(K^n + x^n)", "s*sqrt(x)", "u=0.03 V=0.08 K=0.004 n=2.5 s=0.1", 0.03, 0.003, True),
    "grazing": Case("r*x*(1 - x/K) - c*x^p/(h^p + x^p)", "s*x", "r=0.9 K=5200 c=950 h=600 p=2 s=0.25", 0.5, 3000, True),
    "Hassell": Case("b*x/(1 + a*x)^c - d*x", "s*x", "b=3 a=0.002 c=2 d=0.3 s=0.5", 0.4, 1000, True),
    "Butler-Volmer": Case("j - c*sinh((x - E)/b)", "s", "j=2 c=0.8 E=1.23 b=0.05 s=0.4", 0.005, 1.3),
    "Bell unbinding": Case("v - k*x*exp(x/F)", "s", "v=4e-10 k=5 F=1.2e-11 s=6e-11", 0.005, 2e-11),
    "two-level well": Case("-k*(x - m) + a*(x - c)*exp(-(x - c)^2/w^2)", "s", "k=0.02 m=640 a=0.09 c=650 w=30 s=7", 5, 600),
    "arctangent spring": Case("f - a*atan(x/w)", "s*sqrt(1 + (x/l)^2)", "f=300 a=2000 w=0.02 s=9 l=0.1", 5e-6, 0),
    "Solow": Case("a*x^p - d*x", "s*x", "a=250 p=0.35 d=0.08 s=0.15", 3, 2e5, True),
    "soil moisture": Case("p - E*min(x/c, 1) - k*x", "s*sqrt(x)", "p=3.2 E=3 c=80 k=0.006 s=1", 5, 90, True),
    "Stribeck": Case("f - (a + b*exp(-(x/v)^2))*tanh(x/0.01) - g*x", "s", "f=0.5 a=0.3 b=0.6 v=0.15 g=1 s=0.4", 0.02, 0.1),
}
# fmt: on
