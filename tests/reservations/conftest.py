from tests.labkit import lab_sandbox, make_lab  # noqa: F401
