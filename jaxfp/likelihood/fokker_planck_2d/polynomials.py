"""The polynomials whose sums a reduced record preserves."""

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import linalg

FAR = 7.0  # standard deviations, beyond which polynomials are not to be trusted


class Polynomials:
    """Polynomials of a few variables, ordered by degree and orthonormal on a sample."""

    def __init__(self, sample: np.ndarray, degree: int) -> None:
        self.mean, self.scale = sample.mean(axis=0), sample.std(axis=0) + 1e-9
        orders = np.array(list(np.ndindex(*[degree + 1] * sample.shape[1])))
        orders = orders[np.argsort(orders.sum(axis=1), kind="stable")]
        self.orders = orders[orders.sum(axis=1) <= degree]
        self.degrees = self.orders.sum(axis=1)
        table = self._raw(sample)[0]
        gram = table.T @ table / len(table)
        root = linalg.cholesky(gram + np.diag(1e-10 * np.diag(gram) + 1e-300))
        self.mixing = linalg.solve_triangular(root, np.eye(len(root)))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, which are zero at far points, and how far out each point is."""
        table, distance = self._raw(points)
        return table @ self.mixing, distance

    def _raw(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = (points - self.mean) / self.scale
        distance = np.fmin(np.abs(z).max(axis=1), 1e3)
        near = distance < FAR
        values = hermevander(np.where(near, z.T, 0.0), self.degrees[-1]).transpose(0, 2, 1)
        table = values[0][self.orders[:, 0]] * near
        for axis in range(1, len(values)):
            table *= values[axis][self.orders[:, axis]]
        return table.T, distance
