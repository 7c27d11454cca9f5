from tests.compute.backends import every_backend, stand_in_card  # noqa: F401
