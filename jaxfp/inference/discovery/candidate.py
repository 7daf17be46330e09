"""One point of the search: terms for the drift and the diffusion, and what else the model has."""

from dataclasses import dataclass, replace
from typing import NamedTuple

FEATURES = ("averaged", "inertia", "noise", "jumps", "season", "volatility")
Terms = tuple[str, ...]


class Wave(NamedTuple):
    """A cosine and a sine in time."""

    period: float
    acts_on: str  # the "level", the "rate" of relaxation or the "diffusion"
    harmonic: int = 1


@dataclass(frozen=True)
class Candidate:
    """Each term is a formula in x, which gets a coefficient of its own."""

    drift: Terms
    diffusion: Terms = ("1",)
    spline: bool = False  # in place of both
    averaged: bool | str = False  # True for the whole lag, "f" for a fitted part of it
    inertia: bool = False
    noise: bool = False
    jumps: str | None = None  # their law
    season: tuple[Wave, ...] = ()
    volatility: bool = False
    fitted_period: bool = False  # whether the first wave's period is a parameter

    @property
    def features(self) -> frozenset[str]:
        return frozenset(name for name in FEATURES if getattr(self, name))

    def shaped_like(self, other: "Candidate") -> "Candidate":
        """These features with the other's drift and diffusion."""
        return replace(self, drift=other.drift, diffusion=other.diffusion, spline=other.spline)

    def without(self, *features: str) -> "Candidate":
        blank = Candidate(())
        rest = replace(self, **{name: getattr(blank, name) for name in features})
        return replace(rest, fitted_period=rest.fitted_period and bool(rest.season))

    def having(self, feature: str) -> "Candidate":
        """With one more feature other than a season. Jumps go with no other, so one gives way."""
        if feature == "jumps":
            return replace(self.without(*FEATURES), jumps="normal")
        value = "f" if feature == "averaged" else True
        return replace(self.without("jumps"), **{feature: value})  # type: ignore[arg-type]

    def with_waves(self, *waves: Wave) -> "Candidate":
        return replace(self.without("jumps"), season=tuple(dict.fromkeys(self.season + waves)))
