"""Joint diagonalisation against known axes and against a search over all angles."""

import numpy as np
import pytest

from napari_teamseg._core.paper.diagonalise import joint_rotation


@pytest.mark.parametrize("k", [2, 3, 8, 32])
def test_shared_axes_are_found(k):
    rng = np.random.default_rng(k)
    axes, _ = np.linalg.qr(rng.normal(size=(k, k)))
    matrices = np.einsum("ik,nk,jk->nij", axes, rng.random((6, k)), axes)
    before = matrices.copy()
    rotation = joint_rotation(matrices)
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(k), atol=1e-12)
    np.testing.assert_allclose(np.abs(rotation.T @ axes).max(axis=0), 1, atol=1e-12)
    np.testing.assert_array_equal(matrices, before)


@pytest.mark.parametrize("seed", range(5))
def test_the_closed_form_is_as_good_as_the_best_angle(seed):
    matrices = np.random.default_rng(seed).normal(size=(7, 2, 2))
    matrices += matrices.transpose(0, 2, 1)

    def off_diagonal(u, v):
        return np.sum((u @ matrices @ v) ** 2)

    best = min(
        off_diagonal(np.array([np.cos(t), np.sin(t)]), np.array([-np.sin(t), np.cos(t)]))
        for t in np.linspace(0, np.pi / 2, 2000)
    )
    assert off_diagonal(*joint_rotation(matrices).T) <= best + 1e-12
