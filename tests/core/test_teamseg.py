"""The paper's algorithm in one function, against the truth and against method="paper"."""

import ast
from pathlib import Path

import numpy as np
import pytest

import napari_teamseg as teamseg
from napari_teamseg._core import paper
from napari_teamseg._core.paper.teamseg import segment


@pytest.mark.parametrize("n_regions", [2, 3])
def test_it_gives_the_labels_of_the_public_call(n_regions):
    truth = np.indices((90, 120))[1] * n_regions // 120
    means = np.array([[90, 70, 110], [130, 110, 120], [150, 160, 170]])
    image = np.random.default_rng(0).normal(means[truth], 20).clip(0, 255).astype(np.uint8)

    labels = segment(image, n_regions, radius=2, smoothness=1.5, n_colors=32)
    public = teamseg.segment(
        image, n_regions, method="paper", radius=2, smoothness=1.5, n_colors=32
    ).labels

    brightness = [image[labels == label].mean() for label in range(1, n_regions + 1)]
    dark_to_bright = np.argsort(np.argsort(brightness))[labels - 1] + 1
    assert (dark_to_bright == truth + 1).mean() > 0.99
    assert (dark_to_bright == public).mean() > 0.995


def test_the_package_imports_none_of_our_additions():
    for path in Path(paper.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > 1:
                assert node.module.startswith("_base"), path.name
