import os

import pytest


def need(present, reason):
    """Skip on a user's machine that lacks something; in CI that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
