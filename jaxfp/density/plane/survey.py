"""Choose the chart in which the noise is most nearly uniform. All of it can be traced."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxfp.density.plane.arrays import determinant, inverse, product
from jaxfp.density.plane.chart import Chart, fields_at, nodes, position
from jaxfp.density.plane.coefficients import inside, is_valid
from jaxfp.density.plane.geodesic import normal
from jaxfp.density.plane.stretch import natural_axes, stretched
from jaxfp.model.process import Process

UNIFORM = 0.05  # a chart with less unevenness than this cannot usefully be improved


def centre(cloud: jax.Array) -> jax.Array:
    """A point of the cloud near its middle, which unlike the mean is always a valid state."""
    distance = (cloud - cloud.mean(axis=0, keepdims=True)) / cloud.std(axis=0, keepdims=True)
    return cloud[jnp.argmin(jnp.sum(distance**2, axis=1))]


@jax.jit
def straight_charts(process: Process, cloud: jax.Array) -> tuple[Chart, jax.Array]:
    """Three stacked charts, of which the first is affine and always usable, with their scores."""
    origin = centre(cloud)
    given = jnp.eye(2, dtype=cloud.dtype)
    free = given if any(process.periodic) else natural_axes(process, origin, cloud)
    charts, placed = jax.vmap(partial(stretched, process, origin, cloud))(
        jnp.stack([given, given, free]), jnp.array([False, True, True])
    )
    scores, whole = jax.vmap(partial(_score, process))(charts, placed)
    # Walls lie along the given axes, and a turned chart must not cross them.
    turned = jnp.where(whole[2] & ~charts.walls[2].any(), scores[2] + 0.002, jnp.inf)
    return charts, jnp.stack([jnp.minimum(scores[0], 1e3), scores[1] + 0.001, turned])


@jax.jit
def curved_chart(process: Process, cloud: jax.Array, margin: jax.Array) -> tuple[Chart, jax.Array]:
    chart, placed = normal(process, centre(cloud), cloud, margin)
    score, whole = _score(process, chart, placed)
    return chart, jnp.where(whole, 1.5 * score + 0.01, jnp.inf)


def best_chart(process: Process, cloud: jax.Array, margin: float) -> Chart:
    """The best of all charts, for parameters whose values are not known while tracing."""
    charts, scores = straight_charts(process, cloud)
    chart = jax.tree.map(lambda a: a[jnp.argmin(scores)], charts)
    if any(process.periodic):
        return chart
    curved, score = curved_chart(process, cloud, jnp.asarray(margin, cloud.dtype))
    return jax.tree.map(partial(jnp.where, score < scores.min()), curved, chart)


def _score(process: Process, chart: Chart, cloud: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How uneven and correlated the noise is, and whether the model holds all over the chart."""
    d = fields_at(process, chart, cloud).diffusion
    mean = d.mean(axis=0)
    ratio = product(inverse(mean)[None], d)
    trace = ratio[:, 0, 0] + ratio[:, 1, 1]
    uneven = jnp.sqrt(jnp.abs(jnp.mean(trace * (1 + 1 / determinant(ratio)) - 4)))
    score = uneven + 0.1 * mean[0, 1] ** 2 / (mean[0, 0] * mean[1, 1])
    stops = jnp.where(np.array([process.periodic]), chart.box, chart.ends)
    offset, jacobian = position(chart, nodes(jnp.clip(chart.box, stops[:1], stops[1:]), 24))
    x, volume = chart.origin[None] + offset, determinant(jacobian)
    regular = (jnp.all(volume > 0) | jnp.all(volume < 0)) & jnp.isfinite(score)
    return jnp.where(regular, score, jnp.inf), jnp.all(is_valid(process, x) & inside(process, x))
