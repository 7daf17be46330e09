"""First values for frequencies, periods and phases, around which the likelihood has many maxima.

A frequency is placed at a peak of the periodogram of the steps, after their regression on the
state. The forcing may add to the drift, multiply the state or modulate the noise, so the
residuals, their product with the state and their squares each get a periodogram.

Rife and Boorstyn (1974), IEEE Trans. Inf. Theory 20, 591, show that its peak is the likeliest.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxfp.data.record import GOLDEN, Record
from jaxfp.model.formula import Formula
from jaxfp.model.model import Model
from jaxfp.model.process import Process
from jaxfp.numerics.arrays import ROUNDING, TINY
from jaxfp.starts.formulas import PERIODIC, Values, arguments_of, by_variable
from jaxfp.transitions.moments import nodes_of, start_and_step

_TRANSITIONS = 1 << 18
_LONGEST = 1 << 22  # of a Fourier transform
_PEAKS = 4
_PHASES = np.pi / 4 * np.array([1, -1, 3, -3])


class Sinusoid(NamedTuple):
    """The argument of a sine or a cosine that moves with time or with an input."""

    angle: Formula
    driver: str
    rates: tuple[str, ...]  # the parameters that set its frequency
    phases: tuple[str, ...]  # those that only shift it

    def at(self, values: Values) -> Any:
        with np.errstate(all="ignore"):
            return self.angle.evaluate(dict.fromkeys(self.angle.names, 1.0) | values, np)

    def slope(self, values: Values, name: str) -> float:
        return float(self.at(values | {name: 1.0}) - self.at(values | {name: 0.0}))

    def rate(self, values: Values) -> float:
        return self.slope(values, self.driver)

    def tuned(self, values: Values, rate: float) -> Values:
        """Values that give this angular frequency, or none. It is a power of the first name."""
        name, rest = self.rates[0], dict.fromkeys(self.rates[1:], 0.0)
        if not 0 < abs(self.rate(values | rest | {name: 1.0})) < np.inf:
            rest = {}
        one, two = (self.rate(values | rest | {name: value}) for value in (1.0, 2.0))
        with np.errstate(all="ignore"):
            value = np.abs(np.divide(rate, one)) ** (1 / np.log2(np.divide(two, one)))
        return rest | {name: value * np.sign(rate)} if np.isfinite(value) else {}

    def shifted(self, values: Values) -> list[Values]:
        """Four phases round the circle."""
        name = self.phases[0]
        slope = abs(self.slope(values, name))
        return [{name: phase / slope} for phase in _PHASES] if 0 < slope < np.inf else [{}]


def waves(model: Model) -> list[Sinusoid]:
    """Those that hold a free parameter."""
    found, rng = [], np.random.default_rng(0)
    angles = (Formula("", tree) for f in model.formulas for tree in arguments_of(f.tree, PERIODIC))
    for angle in dict.fromkeys(angles):
        drivers = [name for name in model.forcing if name in angle.names]
        free = [name for name in angle.names if name in model.names and name not in model.fixed]
        if drivers and free:
            wave = Sinusoid(angle, drivers[0], (), ())
            values = {name: rng.uniform(0.25, 0.5) for name in angle.names}
            rates = [
                name
                for name in free
                if not np.isclose(
                    wave.rate(values | {name: GOLDEN}), wave.rate(values), ROUNDING, 0
                )
            ]
            phases = [name for name in free if name not in rates]
            found.append(wave._replace(rates=tuple(rates), phases=tuple(phases)))
    return found


def peak_rates(process: Process, record: Record, wave: Sinusoid) -> list[float]:
    """The angular frequencies of the highest peaks, the highest first."""
    model, pairs = process.model, record.pairs().take(slice(_TRANSITIONS))
    x0, step = start_and_step(process, record, pairs)
    columns = by_variable(model, nodes_of(process, record, pairs))
    driver, root = columns[wave.driver], np.sqrt(pairs.lag)[:, None]
    if not np.ptp(driver):
        return []
    z = _standardised(x0)
    others = [
        v - v.mean() for name, v in columns.items() if name not in (*model.state, wave.driver)
    ]
    design = root * np.column_stack([np.ones(len(z)), z, *others])
    miss = step / root - design @ np.linalg.lstsq(design, step / root)[0]
    signals = np.column_stack([miss, *(miss * column[:, None] for column in z.T), np.abs(miss)])
    signals = _standardised(signals)
    # In sin(x - w*t) the state turns the wave too, and the sign of the frequency matters.
    turning = {name: columns[name] for name in model.state if name in wave.angle.names}
    if turning:
        carrier = wave.at(turning | {wave.driver: 0.0}) * np.sign(wave.rate({}))
        signals = signals * np.exp(-1j * np.nan_to_num(carrier))[:, None]
    lag = np.median(pairs.lag) if wave.driver == model.time else np.ptp(driver) / 64
    even = wave.driver == model.time and record.times is None and not np.ndim(record.t0)
    spacing = max(lag if even else lag / 4, 4 * np.ptp(driver) / _LONGEST)
    index = np.round((driver - driver.min()) / spacing).astype(int)
    size = scipy.fft.next_fast_len(4 * int(index.max() + 16))
    power = np.zeros(size)
    for signal in signals.T:
        table = np.bincount(index, signal.real) + 1j * np.bincount(index, signal.imag)
        power = np.maximum(power, np.abs(scipy.fft.fft(table, size)) ** 2 / len(index))
    rates = 2 * np.pi * scipy.fft.fftfreq(size, spacing)
    peak = (power >= np.roll(power, 1)) & (power > np.roll(power, -1)) & (rates != 0)
    peak &= (np.abs(rates) <= np.pi / lag) & ((rates > 0) | bool(turning))
    order = np.flatnonzero(peak)[np.argsort(-power[peak])]
    chosen: list[float] = []
    for k in order[:200]:
        clear = all(abs(rates[k] - rate) * np.ptp(driver) > 5 * np.pi for rate in chosen)
        if not chosen or (clear and power[k] > np.log(size)):  # higher than noise would make it
            chosen.append(rates[k])
    return chosen[:_PEAKS]


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + TINY)
