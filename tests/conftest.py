"""Fixtures that every part of the test suite may use."""

import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The folder of real images, which the repository may not hold; skips the test without it."""
    named = os.environ.get("TEAMSEG_DATA")
    folder = Path(named) if named else Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        if named:
            pytest.fail(f"TEAMSEG_DATA names {named}, which is not a folder")
        pytest.skip("no real images: set TEAMSEG_DATA to their folder")
    return folder
