"""Many fits of one model. Records like one that has been fitted share its plan; the rest do not."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from jaxfp.data.record import Record
from jaxfp.errors import InputError
from jaxfp.inference.estimate import Estimate
from jaxfp.inference.lockstep import can_share, fit_like
from jaxfp.inference.run import no_estimate
from jaxfp.likelihood import solver_type
from jaxfp.model.model import Model
from jaxfp.numerics.compilation import side_by_side
from jaxfp.transitions.protocol import Method

_RECORDS, _VALUES = 64, 1 << 22  # that are held at once
_FEWEST = 3  # records that repay a shared plan
_YIELD = 1 / 3  # the share of the records that one plan must serve, for another to be tried


def fit_each(
    model: Model,
    how: Method,
    sources: Sequence[Callable[[], Record]],
    alone: Callable[[Record], Estimate],
    tick: Callable[[], Any],
    share: bool = True,
) -> Iterator[Estimate]:
    """In order. One that cannot be made has the reason as its failure. Needs float64."""

    def attempt(work: Callable[[], Any]) -> Any:
        try:
            found = work()
        except InputError as error:
            found = no_estimate(model, how, str(error).rstrip("."))
        if isinstance(found, Estimate):
            tick()
        return found

    def finish(member: Record | Estimate) -> Estimate:
        return member if isinstance(member, Estimate) else attempt(partial(alone, member))

    most, members, values = 1, [], 0
    with suppress(InputError):  # each fit will say why
        most = _RECORDS if solver_type(model, how).concurrent else 1
    for count, source in enumerate(sources, 1):
        members.append(member := attempt(source))
        values += member.values.size if isinstance(member, Record) else 0
        if len(members) == most or values > _VALUES or count == len(sources):
            yield from _fit_together(members, finish, tick, share)
            members, values = [], 0


def _fit_together(
    members: list[Any],
    finish: Callable[[Record | Estimate], Estimate],
    tick: Callable[[], Any],
    share: bool,
) -> list[Estimate]:
    """Each round fits one record alone, which also compiles what the others need."""
    while left := [k for k, member in enumerate(members) if isinstance(member, Record)]:
        first, *rest = left
        members[first] = reference = finish(members[first])
        if not share or len(rest) < _FEWEST:
            break
        found = fit_like(reference, [members[k] for k in rest]) if can_share(reference) else {}
        for k, estimate in found.items():
            members[rest[k]] = estimate
            tick()
        if len(found) < _YIELD * len(rest) and not reference.failure:
            break
    return side_by_side(finish, members)
