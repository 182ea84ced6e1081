"""Keeps every released module path importing."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED: dict[str, tuple[str, ...]] = {
    "core.backup": ("core.tick.released", "core.linear.backup"),
    "core.certifier": ("core.linear.certifier",),
    "core.delay": ("core.tick.delay",),
    "core.design_file": ("core.design.file",),
    "core.fields": ("core.settings.fields",),
    "core.frame": ("core.linear.frame",),
    "core.gate": ("core.tick.gate",),
    "core.health": ("core.tick.health",),
    "core.inequality": ("core.settings.inequality",),
    "core.kinds": ("core.settings.kinds",),
    "core.limits": ("core.design.limits",),
    "core.mismatch": ("core.tick.mismatch",),
    "core.nominal_filter": ("core.tick.nominal_filter", "core.nominal.method"),
    "core.nominal_programme": ("core.nominal.programme",),
    "core.pacing": ("core.tick.pacing",),
    "core.parameter_file": ("core.settings.parameter_file",),
    "core.parts": ("core.design.parts",),
    "core.plugin": ("core.settings.plugin",),
    "core.programme": ("core.linear.programme", "core.tick.smoothing"),
    "core.recovery": ("core.linear.recovery",),
    "core.result": ("core.tick.result",),
    "core.safety_filter": ("core.tick.safety_filter",),
    "core.schema": ("core.settings.schema",),
    "core.solvers": ("core.linear.solvers",),
    "core.supervisor": ("core.tick.supervisor",),
    "core.terminal": ("core.linear.terminal",),
}
"""Each released path, and the modules that hold its contents now."""


class AliasImporter:
    """A path with one successor is that very module. One with several gets the public names of all."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and rest in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        successors = [import_module(f"{__package__}.{path}") for path in MOVED[module.__name__.partition(".")[2]]]
        if len(successors) == 1:
            sys.modules[module.__name__] = successors[0]
            return
        for successor in reversed(successors):
            vars(module).update({name: value for name, value in vars(successor).items() if not name.startswith("_")})


def install() -> None:
    if not any(isinstance(finder, AliasImporter) for finder in sys.meta_path):
        sys.meta_path.insert(0, AliasImporter())  # ahead of files that an earlier build left in a workspace
