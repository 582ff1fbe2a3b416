import pytest


@pytest.fixture(autouse=True)
def _fitted_once(fitted_once):
    """Most of these tests write one trial down in many ways."""
