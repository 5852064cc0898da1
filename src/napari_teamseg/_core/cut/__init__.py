"""The graph cut: label each pixel so that costs and borders together are smallest."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from ..progress import SILENT, Progress
from . import plain

Weights = tuple[float, float, float]
ALIGN = (8, 64, 64)


def minimise(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    *,
    valid: NDArray[Any] | None = None,
    diagonal: bool = False,
    polish: bool = True,
    progress: Progress = SILENT,
) -> plain.Labels:
    return plain.solve(codes, costs, plain.links(weights, diagonal), valid, "expansion", progress)


def whole_graph(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    *,
    moves: str = "swap",
    valid: NDArray[Any] | None = None,
    progress: Progress = SILENT,
) -> plain.Labels:
    return plain.solve(codes, costs, plain.links(weights, False), valid, moves, progress)


def energy(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    labels: plain.Labels,
    diagonal: bool = False,
) -> float:
    return plain.energy(codes, costs, plain.links(weights, diagonal), labels)


def reach(weights: Weights) -> tuple[int, int, int]:
    return (16, 64, 64)


def bytes_needed(shape: tuple[int, int, int], k: int, whole_graph: bool = False) -> int:
    return shape[0] * shape[1] * shape[2] * (330 if whole_graph else 8)
