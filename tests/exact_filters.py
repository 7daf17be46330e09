"""Likelihoods of partly seen processes by methods that share nothing with the package."""

import numpy as np
from scipy import linalg


def _van_loan(a, b, q, lag):
    d = len(a)
    blocks = linalg.expm(np.block([[-a, q], [np.zeros((d, d)), a.T]]) * lag)
    shift = linalg.expm(np.block([[a, b[:, None]], [np.zeros((1, d + 1))]]) * lag)[:d, d]
    return blocks[d:, d:].T, shift, blocks[d:, d:].T @ blocks[:d, d:]


def joint_normal(a, b, diffusion, times, seen, exposures=None):
    """The stationary law of the states at these times, then of what is seen of them.

    Rows of both are ordered by time and then by variable. `exposures` are lengths of time.
    """
    a, b, d = np.atleast_2d(a).astype(float), np.atleast_1d(b).astype(float), np.size(b)
    q, c = 2 * np.atleast_2d(diffusion), len(seen)
    size, reads = d + c, np.eye(d)[list(seen)]
    covariance = np.zeros((len(times), size, len(times), size))
    law = linalg.block_diag(linalg.solve_continuous_lyapunov(a, -q), np.zeros((c, c)))
    for i, time in enumerate(times):
        exposure = 0 if exposures is None else exposures[i]
        dark = _van_loan(a, b, q, time - times[i - 1] - exposure if i else 0)
        lift = np.vstack([np.eye(d), reads * (exposure == 0)])
        step, shock = lift @ dark[0] @ np.eye(d, size), lift @ dark[2] @ lift.T
        if exposure:
            wide = np.block([[a, np.zeros((d, c))], [reads / exposure, np.zeros((c, c))]])
            lit = _van_loan(wide, np.zeros(size), linalg.block_diag(q, np.zeros((c, c))), exposure)
            step, shock = lit[0] @ step, lit[0] @ shock @ lit[0].T + lit[2]
        law = covariance[i, :, i] = step @ law @ step.T + shock
        covariance[i, :, :i] = np.tensordot(step, covariance[i - 1, :, :i], 1)
        covariance[:i, :, i] = covariance[i, :, :i].transpose(1, 2, 0)
    mean = -np.linalg.solve(a, b)
    return np.tile(np.append(mean, reads @ mean), (len(times), 1)), covariance


def dense_log_likelihood(law, y, noise=0.0):
    """Of all the values at once, less that of the first row."""
    y = y.reshape(len(y), -1)
    c = y.shape[1]
    matrix = law[1][:, -c:, :, -c:].reshape(y.size, y.size)
    matrix = matrix + np.diag(np.broadcast_to(np.square(noise), y.shape).ravel())
    kept = np.isfinite(y.ravel())
    root = np.linalg.cholesky(matrix[np.ix_(kept, kept)])
    z = linalg.solve_triangular(root, (y - law[0][:, -c:]).ravel()[kept], lower=True)
    terms = -(z**2) / 2 - np.log(np.diag(root)) - np.log(2 * np.pi) / 2
    return terms[np.isfinite(y[0]).sum() :].sum()


def dense_smoother(law, y, noise=0.0):
    """The mean and the standard deviation of each variable at each time."""
    y = y.reshape(len(y), -1)
    (n, c), kept = y.shape, np.isfinite(y.ravel())
    matrix = law[1][:, -c:, :, -c:].reshape(y.size, y.size)
    matrix = matrix + np.diag(np.broadcast_to(np.square(noise), y.shape).ravel())
    cross = law[1][:, :-c, :, -c:].reshape(-1, y.size)[:, kept]
    gain = np.linalg.solve(matrix[np.ix_(kept, kept)], cross.T).T
    mean = law[0][:, :-c] + (gain @ (y - law[0][:, -c:]).ravel()[kept]).reshape(n, -1)
    variance = np.einsum("iaia->ia", law[1])[:, :-c] - (gain * cross).sum(axis=1).reshape(n, -1)
    return mean, np.sqrt(np.maximum(variance, 0))


def draw(law, columns, seed):
    n = len(law[0])
    root = np.linalg.cholesky(law[1][:, -columns:, :, -columns:].reshape(n * columns, -1))
    shocks = root @ np.random.default_rng(seed).standard_normal(n * columns)
    return (law[0][:, -columns:] + shocks.reshape(n, columns)).squeeze()


def oscillator_path(k, g, D, dt, n, seed):
    a, q = np.array([[0, 1], [-k, -g]], dtype=float), np.diag([0, 2 * D])
    step, _, shock = _van_loan(a, np.zeros(2), q, dt)
    rng, path = np.random.default_rng(seed), np.zeros((n, 2))
    path[0] = rng.standard_normal(2) * np.sqrt([D / g / k, D / g])
    for i, kick in enumerate(rng.multivariate_normal([0, 0], shock, n - 1)):
        path[i + 1] = step @ path[i] + kick
    return path


def oscillator_log_likelihood(k, g, D, dt, x):
    """Positions seen exactly leave a scalar recursion for the velocity."""
    a = np.array([[0, 1], [-k, -g]], dtype=float)
    step, _, shock = _van_loan(a, np.zeros(2), np.diag([0, 2 * D]), dt)
    ((xx, xv), (vx, vv)), ((p, r), (_, q)) = step.tolist(), shock.tolist()
    mean, variance, total = 0.0, D / g, 0.0
    for before, after in zip(x[:-1].tolist(), x[1:].tolist(), strict=True):
        spread, cross = xv * xv * variance + p, xv * vv * variance + r
        miss = after - xx * before - xv * mean
        total -= (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
        mean = vx * before + vv * mean + cross / spread * miss
        variance = vv * vv * variance + q - cross**2 / spread
    return total


def volatility_path(k, m, s, dt, n, seed, inner=40):
    """dx = exp(h/2) dW, dh = k (m - h) dt + s dB."""
    from scipy.signal import lfilter

    rng, decay = np.random.default_rng(seed), np.exp(-k * dt / inner)
    kicks = rng.standard_normal(n * inner) * s * np.sqrt((1 - decay**2) / (2 * k))
    h = m + lfilter([1], [1, -decay], kicks)
    return np.cumsum(rng.standard_normal(n) * np.sqrt(dt * np.exp(h).reshape(n, -1).mean(axis=1)))


def volatility_log_likelihood(k, m, s, dt, x, nodes=40):
    """A filter on a grid in h. The step's density is the inverse of its characteristic function."""
    ladder = np.diag(np.sqrt(np.arange(1, nodes)), 1)
    z, basis = np.linalg.eigh(ladder + ladder.T)  # Hermite's nodes, in the symmetric form
    spread = s / np.sqrt(2 * k)
    generator, variance = -k * basis.T * np.arange(nodes) @ basis, np.exp(m + spread * z)
    usual = np.sqrt(dt * np.exp(m))
    du = 2 * np.pi / (12 * usual * np.exp(2 * spread))
    u = (np.arange(int(7 * np.exp(2 * spread) / usual / du)) + 0.5) * du
    values, vectors = np.linalg.eigh(generator - np.multiply.outer(u**2 / 2, np.diag(variance)))
    kernels = (vectors * np.exp(dt * values)[:, None]) @ vectors.swapaxes(1, 2)
    steps = np.cos(np.outer(np.diff(x), u)) @ kernels.reshape(len(u), -1) * du / np.pi
    law, total = basis[0], 0.0
    for step in steps.reshape(-1, nodes, nodes):
        law = step @ law
        mass = basis[0] @ law
        law, total = law / mass, total + np.log(mass)
    return total


def distance_from_maximum(log_likelihood, fit, names):
    """In standard errors; the ratios of the fit's errors to the exact ones; and the value."""
    best, errors = (np.array([float(d[n]) for n in names]) for d in (fit.params, fit.stderr))
    moves = np.diag(0.05 * errors)

    def at(move):
        return log_likelihood(*(best + move))

    here, up, down = at(0), np.array([*map(at, moves)]), np.array([*map(at, -moves)])
    curvature = np.diag(up + down - 2 * here)
    for i, j in zip(*np.triu_indices(len(names), 1), strict=True):
        both = at(moves[i] + moves[j]) + at(-moves[i] - moves[j]) - 2 * here
        curvature[i, j] = curvature[j, i] = (both - curvature[i, i] - curvature[j, j]) / 2
    covariance = np.linalg.inv(-curvature)
    exact = np.sqrt(np.diag(covariance))
    return np.abs(covariance @ (up - down) / 2 / exact).max(), 20 / exact, here


def heston_path(mu, k, m, rho, s, dt, n, seed, lam=0.0, j=0.0, w=0.0, inner=20):
    """The log price and the variance, which is drawn from its exact law."""
    rng, h = np.random.default_rng(seed), dt / inner
    scale, v = s**2 * -np.expm1(-k * h) / (4 * k), np.full(n * inner + 1, float(m))
    for i in range(n * inner):
        v[i + 1] = scale * rng.noncentral_chisquare(4 * k * m / s**2, v[i] * np.exp(-k * h) / scale)
    area = ((v[1:] + v[:-1]) * h / 2).reshape(n, inner).sum(axis=1)
    shared, counts = (np.diff(v[::inner]) - k * m * dt + k * area) / s, rng.poisson(lam * dt, n)
    spread = np.sqrt((1 - rho**2) * area + counts * w**2)
    steps = rng.normal(mu * dt - area / 2 + rho * shared + counts * j, spread)
    return np.append(0, steps.cumsum()), v[::inner]


def heston_log_likelihood(mu, k, m, rho, s, lam=0.0, j=0.0, w=0.0, *, dt, x, size=40):
    """Fourier's inversion in the price, with Laguerre's polynomials in the variance."""
    n, shape, usual = np.arange(size), 2 * k * m / s**2, np.sqrt(m * dt)
    ladder = np.diag(np.sqrt(n[1:] * (n[1:] + shape - 1)), 1)
    v = (np.diag(2 * n + shape) - ladder - ladder.T) * m / shape
    du = 2 * np.pi / (2 * np.abs(np.diff(x)).max() + 16 * usual)
    u = np.arange(du / 2, 6 / np.sqrt(dt * np.linalg.eigvalsh(v)[0]), du)[:, None, None]
    level = 1j * u * mu + lam * np.expm1(1j * u * j - (u * w) ** 2 / 2)
    generator = (1j * u * rho * s - k) * np.diag(n) - 1j * u * rho * s * ladder
    kernels = linalg.expm(dt * (generator - (1j * u + u**2) / 2 * v)) * np.exp(dt * level)
    angles, kernels = np.outer(np.diff(x), u), kernels.reshape(len(u), -1) * du / np.pi
    steps = np.cos(angles) @ kernels.real.copy() + np.sin(angles) @ kernels.imag.copy()
    law, total = np.eye(size)[0], 0.0
    for step in steps.reshape(-1, size, size):
        law = law @ step
        law, total = law / law[0], total + np.log(law[0])
    return total
