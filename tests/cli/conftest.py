"""Clear-cut images whose true proportions are known, and a way to run the command on them."""

import imagecodecs
import numpy as np
import pytest
import tifffile

from napari_teamseg._cli import main

DARK, BRIGHT = (60, 40, 90), (220, 170, 200)


@pytest.fixture
def scene(tmp_path, monkeypatch):
    """Write an image whose first ``dark`` columns are dark; paths are relative to ``tmp_path``."""
    monkeypatch.chdir(tmp_path)

    def write(name, dark=20, shape=(48, 80), grey=False, **options):
        colors = np.where(np.arange(shape[-1])[:, None] < dark, DARK, BRIGHT)
        noise = np.random.default_rng(dark).normal(0, 4, (*shape, 3))
        pixels = (colors + noise).astype(np.uint8)
        pixels = pixels[..., 0].copy() if grey else pixels
        if name is not None:
            path = tmp_path / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix.lower() == ".png":
                path.write_bytes(imagecodecs.png_encode(pixels))
            else:
                tifffile.imwrite(path, pixels, **options)
        return pixels

    return write


@pytest.fixture
def teamseg(capsys):
    """Run ``teamseg segment``, check its exit status, and return all that it printed."""

    def run(*words, status=0):
        try:
            found = main(["segment", *map(str, words)])
        except SystemExit as stop:
            found = stop.code
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return run
