"""The surrogate that suits an observation. Each is imported when it is first asked."""

from collections.abc import Callable
from pkgutil import resolve_name

from jaxfp.filters.protocol import Observation
from jaxfp.model.process import Process
from jaxfp.starts.euler import EulerSurrogate
from jaxfp.starts.surrogate import Surrogate


def surrogate_for(
    observation: Observation, process: Process, tick: Callable[[], object] = lambda: None
) -> Surrogate:
    arguments = process, observation.record, observation.how
    if own := getattr(observation, "surrogate", None):
        return resolve_name(f"jaxfp.{own}")(*arguments, filter=observation, tick=tick)
    if "jumps" in observation.features & process.model.features:
        from jaxfp.starts.jump_surrogate import JumpSurrogate

        return JumpSurrogate(*arguments)
    return EulerSurrogate(*arguments)
