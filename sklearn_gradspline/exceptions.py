"""Warnings and errors that can be filtered or caught by class."""

__all__ = [
    "ColumnOrderWarning",
    "ExtrapolationWarning",
    "GradSplineWarning",
    "PoorFitWarning",
    "ResolutionWarning",
    "ScaledInputWarning",
    "TooLargeError",
    "UndeterminedFitError",
]


class GradSplineWarning(UserWarning):
    """Base class of this package's warnings."""


class PoorFitWarning(GradSplineWarning):
    """χ²/dof is far too large, or the residuals are not noise, so the errors are too small."""


class ResolutionWarning(GradSplineWarning):
    """The data hold detail that the automatic nodes could not resolve."""


class ExtrapolationWarning(GradSplineWarning):
    """A prediction was asked for outside the bounds."""


class ScaledInputWarning(GradSplineWarning):
    """X looks standardised, which is wrong unless the gradients were rescaled too."""


class ColumnOrderWarning(GradSplineWarning):
    """An array without column names was reordered along with named gradients."""


class UndeterminedFitError(ValueError):
    """The data do not fix every parameter of the surface."""


class TooLargeError(ValueError):
    """The work needs more memory than the limit allows."""
