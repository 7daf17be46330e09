"""Sample paths of a model, with as many inner steps as accuracy needs."""

from jaxfp.density.paths.inputs import as_key
from jaxfp.density.paths.sample import endpoints, simulate

__all__ = ["as_key", "endpoints", "simulate"]
