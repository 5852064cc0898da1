"""What fitting finds: all that is needed to label any image in the same way."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Shape, Steps
from .._base.progress import SILENT, Progress
from .._base.revisions import latest_revision
from .._image.patch import Patch
from . import rescale
from .classify import margins
from .classify.classifier import Classifier
from .paper.graph_cut import code_costs
from .pretrained.tokens import Tokens
from .quantize import texture
from .quantize.encoder import Encoder

Floats = NDArray[np.float64]

ABSENT = 100.0
"""The cost of a pixel in a region that the fitted images lacked: far above any real cost."""


def cost_table(
    colors: Floats, textures: Floats | None, weights: Floats | None
) -> NDArray[np.float32]:
    """(codes, M): the negative log-likelihood of each code under each component's histograms."""
    costs = code_costs(colors)
    if textures is not None:
        # Both describe the same pixel, so each counts half.
        costs = ((costs[:, None] + code_costs(textures)) / 2).reshape(-1, costs.shape[1])
    if weights is not None:
        costs[:, weights == 0] = ABSENT
    return costs


@dataclass(frozen=True)
class Fit:
    """A fitted model: its encoder, its components and the region that each belongs to.

    A region is one component until the user merges some. The cut always sees the components, so
    merging changes no border.
    """

    encoder: Encoder
    method: str
    radius: int
    smoothness: float
    auto_smoothness: float
    components: Floats
    """(M, L): colour histograms."""
    textures: Floats | None
    """(M, T): texture histograms, if the encoder has textures."""
    weights: Floats
    """(M,): the share of each component."""
    regions: NDArray[np.int64]
    """(M,): the label of each component, 1..K."""
    notes: tuple[str, ...] = ()
    """Warnings from fitting."""
    evidence: tuple[float, ...] | None = None
    """Entry i is the support for at least i + 2 regions; 1 is the threshold."""
    classifier: Classifier | None = None
    """What strokes have taught. It then gives the costs, and the histograms only describe."""
    agreement: tuple[float | None, ...] | None = None
    """(K,): the share of held-out strokes that were right; None for a region with under two.
    It is None as a whole if there were no strokes."""
    revision: int = field(default_factory=latest_revision)
    """Its way of labelling, one of `REVISIONS`. A new fit gets the latest, and keeps it."""

    zoom: float = 1.0
    """The width of the model's pixels in those of the image at hand. It is not saved."""
    trust: tuple[float, ...] = ()
    """How far each learner holds on the image at hand; empty if all do in full. It is not saved."""

    @property
    def texture(self) -> bool:
        return self.encoder.texture if self.classifier is None else self.classifier.texture

    @property
    def network(self) -> Tokens | None:
        """The pretrained features that it needs, if any."""
        if self.classifier is None or self.classifier.token_learner is None:
            return None
        return self.classifier.token_learner.source

    def reach(self, steps: Steps) -> Shape:
        """How far away, along each axis of the image, a pixel can change a code."""
        z = 0
        side = texture.HALO if self.encoder.texture else 0
        if self.classifier is not None:
            z, side, _ = self.classifier.reach((steps[0] / self.zoom, *steps[1:]))
        if self.zoom != 1:
            side = math.ceil((side + 2) * self.zoom + 2)
        return z, side, side

    def encode(self, patch: Patch, progress: Progress = SILENT) -> NDArray[np.uint16]:
        """Each pixel's row of `costs`."""
        if self.zoom != 1:
            encode = replace(self, zoom=1.0).encode
            return rescale.encoded(patch, self.zoom, self.reach(patch.steps), encode, progress)
        if self.classifier is None:
            return self.encoder.encode(patch, progress)
        classifier = self.classifier.trusting(self.trust)
        return classifier.encode(self.encoder, patch, self.members, progress)

    @property
    def n_regions(self) -> int:
        return int(self.regions.max())

    @property
    def members(self) -> NDArray[np.bool_]:
        """(K, M): which components make up each region."""
        return np.asarray(self.regions == np.arange(1, self.n_regions + 1)[:, None])

    @property
    def proportions(self) -> Floats:
        return np.asarray(np.bincount(self.regions - 1, self.weights), np.float64)

    @property
    def histograms(self) -> Floats:
        """(K, L): each region's colours."""
        return self.pooled(self.components)

    @property
    def mean_colors(self) -> Floats:
        """(K, C), in the image's own values."""
        return self.histograms @ self.encoder.palette

    def pooled(self, rows: Floats) -> Floats:
        """For each region, the mean of its components' rows, weighted by their shares."""
        members = self.members * (self.weights + 1e-12)
        return np.asarray(members / members.sum(axis=1, keepdims=True) @ rows)

    def costs(self) -> NDArray[np.float32]:
        """(codes, M): what each component costs a pixel with each code."""
        if self.classifier is not None:
            return margins.costs(len(self.regions))
        weights = None if self.method == "paper" else self.weights
        return cost_table(self.components, self.textures, weights)

    def regrouped(self, labels: NDArray[Any]) -> Fit:
        """A copy in which region k + 1 has the label ``labels[k]``.

        Regions that get the same label are merged.
        """
        agreement = None
        if self.agreement is not None:
            pairs = list(zip(labels, self.agreement, strict=True))
            shares_by_label = (
                [share for label, share in pairs if label == new and share is not None]
                for new in range(1, labels.max() + 1)
            )
            agreement = tuple(shares[0] if len(shares) == 1 else None for shares in shares_by_label)
        regions = labels[self.regions - 1].astype(np.int64)
        return replace(self, regions=regions, notes=(), agreement=agreement)
