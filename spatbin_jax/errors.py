"""The package's exception and warnings."""

import os
import sys
import warnings


class InputError(ValueError):
    """The data or options cannot be used; the message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit did not reach a well-defined maximum; the message gives the remedy."""


class DataWarning(UserWarning):
    """The data were usable, but not exactly as given: rows were dropped, for example."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package, which is the line that the user can change."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
