"""Volumes and time series."""

import numpy as np
import pytest
import tifffile
import xarray as xr

import napari_teamseg as teamseg


def test_frames_share_one_model_and_each_has_its_rows(scene):
    frames = [scene(seed=n, cuts=cuts) for n, cuts in enumerate([(0.2, 0.5), (-1, 0.7), (0.6, 2)])]
    movie, truth = (np.stack(part) for part in zip(*frames, strict=True))
    result = teamseg.segment(movie, 3, axes="TYXC", spacing=0.5, unit="µm")
    assert (result.labels == truth).mean() >= 0.99
    table = result.table.set_index(["frame", "label"])
    for (frame, label), row in table.iterrows():
        assert row["measured_proportion"] == (result.labels[frame] == label).mean()
        assert row["area"] == (result.labels[frame] == label).sum() / 4
    assert len(table) == 9
    assert table.loc[(1, 1), "pixels"] == table.loc[(2, 3), "pixels"] == 0


def test_one_mask_serves_every_frame_and_an_empty_frame_is_reported(scene):
    movie, truth = scene((3, 40, 50))
    movie = movie.astype(np.float32)
    movie[1] = np.nan
    mask = np.indices((40, 50))[0] > 9
    with pytest.warns(teamseg.TeamsegWarning, match="in frame 1:"):
        result = teamseg.segment(movie, 3, axes="TYXC", mask=mask)
    truth[1] = 0
    assert (result.labels == truth * mask).mean() >= 0.99
    assert not result.table.isna().any(axis=None)


def test_planes_of_a_volume_inform_each_other_as_far_as_their_spacing_allows():
    rng = np.random.default_rng(0)
    truth = np.broadcast_to(1 + (np.arange(48) >= 24), (7, 40, 48))
    volume = rng.normal(100 + 20 * truth, 5)
    model = teamseg.fit(volume, 2, axes="ZYX", radius=1, texture=False)
    volume[3, 5:35, 3:20] += 20  # a flake of the other region, one plane thick

    def flake(**options):
        return (model.segment(volume, smoothness=12, **options).labels[3, 10:30, 8:15] == 2).mean()

    assert flake(axes="ZYX") == 0
    assert flake(axes="TYX") == 1
    with pytest.warns(teamseg.TeamsegWarning, match="pixel size"):
        assert flake(axes="ZYX", spacing=(40, 1, 1)) == 1


def test_a_volume_is_measured_in_cubic_units_in_any_axis_order(scene):
    volume, truth = scene((6, 40, 50))
    named = xr.DataArray(volume, dims=("z", "y", "x", "c")).transpose("x", "c", "z", "y")
    result = teamseg.segment(named, 3, spacing=(0.5, 2.0, 0.5), unit="micrometer")
    assert (result.labels == truth.transpose(2, 0, 1)).mean() >= 0.99
    assert result.table["volume"].sum() == 6 * 40 * 50 * 0.5
    assert set(result.table["unit"]) == {"µm³"}
    assert "area" not in result.table


@pytest.mark.parametrize(
    ("index", "axes"),
    [(np.s_[None], None), (np.s_[None], "TYXC"), (np.s_[None, :, None], "TYZXC")],
)
def test_singleton_axes_are_harmless(scene, index, axes):
    image, _ = scene()
    expected, result = teamseg.segment(image, 3), teamseg.segment(image[index], 3, axes=axes)
    np.testing.assert_array_equal(result.labels, expected.labels[index], strict=True)
    assert result.table.equals(expected.table)


def test_real_channels_with_undeclared_axes(shared_data):
    image = tifffile.imread(shared_data / "formats" / "E34_imc.tiff")
    with pytest.raises(ValueError, match='axes="CYX"'):
        teamseg.segment(image, 2)
    labels = teamseg.fit(image, 2, axes="CYX").segment(image, axes="CYX").labels
    islet = image[1:4].sum(axis=0)
    assert islet[labels == 2].mean() > 2 * islet[labels == 1].mean()
