"""One point of the search: terms for the drift and the diffusion, and what else the model has."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

FEATURES = ("averaged", "inertia", "noise", "jumps", "season", "volatility")
Terms = tuple[str, ...]
_ROOTS = {"x": "sqrt(x)", "x^2": "x", "x^q": "x^(q/2)"}


class FourierTerm(NamedTuple):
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
    noise: bool | str = False  # "scaled" if it grows with the size of the steps
    jumps: str | None = None  # their law
    season: tuple[FourierTerm, ...] = ()
    volatility: bool = False
    fitted_period: bool = False  # whether the first wave's period is a parameter

    def __post_init__(self) -> None:
        if not self.scale:  # so that one model is one candidate
            object.__setattr__(self, "noise", bool(self.noise))

    @property
    def features(self) -> frozenset[str]:
        return frozenset(self.ordered_features)

    @property
    def ordered_features(self) -> list[str]:
        return [name for name in FEATURES if getattr(self, name)]

    def shaped_like(self, other: "Candidate") -> "Candidate":
        """These features with the other's drift and diffusion."""
        return replace(self, drift=other.drift, diffusion=other.diffusion, spline=other.spline)

    def with_splines(self) -> "Candidate":
        return self.shaped_like(Candidate((), spline=True))

    @property
    def scale(self) -> str:
        """The varying factor in the size of the steps, if it is simple enough for the noise too."""
        term = self.diffusion[0] if len(self.diffusion) == 1 and not self.spline else ""
        root = f"{term[:-1]}/2)" if re.fullmatch(r"exp\(q\*(x|\(x . [^()]*\))\)", term) else None
        return "*".join(filter(None, [_ROOTS.get(term, root), "exp(h/2)" * self.volatility]))

    def without(self, *features: str) -> "Candidate":
        blank = Candidate(())
        rest = replace(self, **{name: getattr(blank, name) for name in features})
        return replace(rest, fitted_period=rest.fitted_period and bool(rest.season))

    def having(self, feature: str) -> "Candidate":
        """With one more feature other than a season. Jumps go with no other, so one gives way."""
        if feature == "jumps":
            return replace(self.without(*FEATURES), jumps="normal")
        value = "f" if feature == "averaged" else True
        more = replace(self.without("jumps"), **{feature: value})  # type: ignore[arg-type]
        # Where steps and errors are of one size, errors that never vary would hide a volatility.
        both = feature in ("noise", "volatility") and more.noise and more.volatility
        return replace(more, noise="scaled") if both else more

    def with_waves(self, *waves: FourierTerm) -> "Candidate":
        return replace(self.without("jumps"), season=tuple(dict.fromkeys(self.season + waves)))
