"""Errors that a user can cause. Each message names the cause and, where there is one, the remedy."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class PmpscError(ValueError):
    """Base of every error that this package raises on purpose."""


class SettingsError(PmpscError):
    """A setting is missing, unknown or unusable."""


class RecordingError(PmpscError):
    """A bag or a CSV file cannot be read, or does not hold what the settings name."""


class FieldError(PmpscError):
    """A field path is malformed, or a message has no number there."""


class MissingEntryError(FieldError):
    """A path suits the message's type, but this message's array lacks the entry."""


class ShapeError(PmpscError):
    """A vector or a matrix has the wrong size."""


class DesignFileError(PmpscError):
    """A design file is missing, damaged or from a later release."""


class SynthesisError(PmpscError):
    """No design exists for this model and these settings."""


class ExcitationError(SynthesisError):
    """The recordings do not move the signals enough to learn a model."""


class UnstabilisableError(SynthesisError):
    """No feedback can keep the model's error bounded."""


class NoRoomError(SynthesisError):
    """The tube is wider than the limits in `names`."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to `name`, or else lists the first few."""
    by_lower = {option.lower(): option for option in valid}
    nearest = get_close_matches(name.lower()[:200], by_lower, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean `{by_lower[nearest[0]]}`?"
    options = list(by_lower.values())
    return f"Choose from: {', '.join(options[:20])}{', ...' if len(options) > 20 else ''}."
