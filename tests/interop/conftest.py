from tests.live.patience import lab  # noqa: F401
