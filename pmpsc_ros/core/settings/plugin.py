"""Importing of the user's own dynamics function."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from typing import Any, TypeAlias

from ..errors import SettingsError
from .settings import Settings

Dynamics: TypeAlias = Callable[[Any, Any], Any]
"""f(x, u): the state one `dt` later."""


def load_dynamics(settings: Settings) -> Dynamics:
    """The function that `model.function` names, as `package.module:name` or `file.py:name`.

    Only the user's own settings come here. A design file never carries this setting.
    """
    text = settings.model.function
    place, _, name = text.rpartition(":")
    if not place or not name.isidentifier():
        raise SettingsError(f"`model.function` is {text!r}, but must read `package.module:name` or `file.py:name`.")
    try:
        if place.endswith(".py"):
            spec = spec_from_file_location("pmpsc_user_model", settings.path(place))
            assert spec is not None and spec.loader is not None
            module = module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = import_module(place)
        function = getattr(module, name)
    except Exception as cause:  # the user's module may raise anything
        raise SettingsError(f"cannot import `model.function` {text}: {type(cause).__name__}: {cause}") from cause
    if not callable(function):
        raise SettingsError(f"`model.function` {text} is not a function.")
    return function
