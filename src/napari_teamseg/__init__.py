"""Find the regions of an image, and the share of each, with no training."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from ._api.calls import fit, segment
    from ._api.model import Model
    from ._api.result import Result
    from ._api.steps import graph_cut, quantize, team
    from ._core.errors import TeamsegWarning, TooLargeError
    from ._napari.layers import segment_layer

__all__ = [
    "Model",
    "Result",
    "TeamsegWarning",
    "TooLargeError",
    "fit",
    "graph_cut",
    "quantize",
    "segment",
    "segment_layer",
    "team",
]

# Each name is imported on first use, because napari imports every plugin at start-up.
_HOMES = {
    "Model": "._api.model",
    "Result": "._api.result",
    "TeamsegWarning": "._core.errors",
    "TooLargeError": "._core.errors",
    "fit": "._api.calls",
    "graph_cut": "._api.steps",
    "quantize": "._api.steps",
    "segment": "._api.calls",
    "segment_layer": "._napari.layers",
    "team": "._api.steps",
}

if not _typing.TYPE_CHECKING:  # or type checkers would accept any misspelt name

    def __getattr__(name):
        if name == "__version__":
            value = _importlib.import_module("importlib.metadata").version("napari-teamseg")
        elif name in _HOMES:
            value = getattr(_importlib.import_module(_HOMES[name], __name__), name)
        else:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__():
        return sorted({*__all__, "__version__", *(n for n in globals() if n.startswith("__"))})
