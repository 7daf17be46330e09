"""Carry masses on even nodes over one lag, under coefficients that change as it passes.

Each substep is a normal law in the unit-noise coordinate, with the coefficients of its middle, and
reaches only a band of nodes. A wall returns what crosses it as a mirror image. Jumps come between
the substeps, as in Strang splitting. The error is of order 1/n² in n substeps, and Richardson
extrapolation from n/2 removes it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.model.process import Process
from jaxfp.numerics.arrays import Array
from jaxfp.numerics.interpolation import richardson_correction
from jaxfp.numerics.matrices import matmul
from jaxfp.numerics.pytrees import pytree, static
from jaxfp.transitions.jump_terms import tabulate_terms
from jaxfp.transitions.jumps.splitting import landing_rows, linearised_step

_SAMPLED = 0.9  # cells: the least deviation of a normal law that may be sampled at the nodes
_WIDENED = 1.4  # square cells: the variance to which the narrowest is widened
_SERIES = 4  # jumps between two substeps
_CLEAR = 4.5  # deviations that stay between the mean of a substep and the end of its band
_LEAST_NOISE = 1e-4  # as a share of D2 at the layout


@pytree
class EvenNodes:
    """They are about evenly spaced in the unit-noise coordinate. Each end lies half a cell out."""

    x: Any
    widths: Any  # dx per cell
    pilot: Any  # D2 when they were laid out
    steps: int = static()  # into which a lag is split
    band: int = static()  # nodes on each side that a substep reaches; zero if matrices serve
    ring: bool = static()
    steady: bool = static()  # whether the jumps' sizes are the same at all times

    def fold(self, index: Array) -> Any:
        """The node that an index beyond the ends stands for."""
        size = len(self.x)
        if self.ring:
            return index % size
        return size - 1 - abs(2 * (index % (2 * size)) + 1 - 2 * size) // 2

    def carrier(self, process: Process, jumping: bool = True) -> Any:
        """A function of masses and of (lag, the time that passes, the first time, the inputs).

        Unless `jumping`, it carries only the paths that do not jump.
        """
        jumps = process.model.jumps

        def terms_at(step: jax.Array, share: Array | float) -> jax.Array:
            frozen = process.frozen(step[2] + share * step[1], step[3:])
            return tabulate_terms(frozen, self.x)

        def landing(terms: jax.Array) -> jax.Array:
            assert jumps is not None
            return landing_rows(self.x, self.widths, terms[:, 3:].T, jumps.law, jumps.relative)

        if jumps and self.steady:
            steady = landing(terms_at(jnp.zeros(3 + len(process.model.inputs)), 0.0))

        def jump(mass: jax.Array, expected: jax.Array, step: jax.Array, share: Any) -> jax.Array:
            if not jumps or not jumping:
                return mass * jnp.exp(-expected)
            rows, term = steady if self.steady else landing(terms_at(step, share)), mass
            for k in range(1, _SERIES + 1):
                leaving = term * expected / k
                mass += (term := matmul(leaving, rows) - leaving)
            return mass

        def split(mass: jax.Array, step: jax.Array, count: int) -> jax.Array:
            def substep(state: tuple, share: jax.Array) -> tuple[tuple, None]:
                (mass, owed), terms = state, terms_at(step, share + 1 / (2 * count))
                half = terms[:, 2] * step[0] / (2 * count) if jumps else owed
                mass = jump(mass, owed + half, step, share)
                return (self._diffuse(mass, terms, step[0] / count), half), None

            shares = jnp.arange(count, dtype=mass.dtype) / count
            mass, owed = jax.lax.scan(substep, (mass, jnp.zeros_like(mass)), shares)[0]
            return jump(mass, owed, step, 1.0)

        def carry(mass: jax.Array, step: jax.Array) -> jax.Array:
            fine, coarse = (split(mass, step, self.steps // k) for k in (1, 2))
            return fine + richardson_correction(fine, coarse, 2)

        return carry

    def _diffuse(self, mass: jax.Array, terms: jax.Array, time: jax.Array) -> jax.Array:
        size, band = len(mass), self.band
        # A product pads and folds far faster than a gather and a scatter would.
        images = np.eye(size, dtype=mass.dtype)[self.fold(np.arange(-band - 2, size + band + 2))]
        sigma = jnp.sqrt(2 * jnp.maximum(terms[:, 1], _LEAST_NOISE * self.pilot))
        cells, log_sigma = self.widths / sigma, jnp.log(sigma)
        rise: Any = jnp.gradient(log_sigma)
        rise -= jnp.pad(jnp.diff(rise, 2), 1) / 6  # now of fourth order
        pull = terms[:, 0] / sigma - rise / cells / 2
        slope = jnp.gradient(pull) / cells
        shift, sd = linearised_step(pull, slope, jnp.gradient(slope) / cells, time)
        room = jnp.maximum(band * cells - _CLEAR * sd, cells)

        wide, count = matmul(images, cells), 2 * band + 1
        y = jnp.cumsum(13 * (wide[1:-2] + wide[2:-1]) - wide[:-3] - wide[3:])[:-1] / 24

        def reached(padded: jax.Array) -> jax.Array:
            """Row k holds the entries from the kth on."""
            return jnp.tile(padded, count + 1)[: count * (len(y) + 1)].reshape(count, -1)[:, :size]

        miss = reached(y) - (y[band:-band] + jnp.clip(shift, -room, room))
        weights = _normal(miss, sd, cells) * reached(wide[2:-2])
        moved = jnp.pad(weights * (mass / weights.sum(axis=0)), ((0, 0), (0, count)))
        return matmul(moved.ravel()[:-count].reshape(count, -1).sum(axis=0), images[2:-2])


def _normal(miss: jax.Array, sd: jax.Array, cell: jax.Array) -> jax.Array:
    """In proportion to the normal density, unless that is too narrow for the nodes to sample.

    It is then widened, and three terms of Hermite's series bring its moments back.
    """
    added = _WIDENED * jnp.maximum(cell**2 - (sd / _SAMPLED) ** 2, 0)
    square, c = miss**2 * (1 / (sd**2 + added)), -added / (sd**2 + added) / 2
    second, fourth, sixth = c, c**2 / 2, c**3 / 6
    series = (sixth * square + fourth - 15 * sixth) * square + second - 6 * fourth + 45 * sixth
    return jnp.exp(-square / 2) * (series * square + 1 - second + 3 * fourth - 15 * sixth)
