"""What jaxfp raises and warns. Every message names the cause and the remedy."""


class InputError(ValueError):
    """The request cannot be answered as it stands."""


class DataError(InputError):
    """The data, their times or their file cannot be used."""


class ModelError(InputError):
    """The model or its parameters cannot be used."""


class FitWarning(UserWarning):
    """A result needs care."""


class ConvergenceWarning(FitWarning):
    """A fit stopped short of the maximum of the likelihood."""
