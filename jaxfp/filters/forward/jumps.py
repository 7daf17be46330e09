from jaxfp.filters.forward.even import EvenFilter as JumpFilter  # noqa: F401
