from tests.labkit import dummy_ovs, lab_sandbox, make_lab  # noqa: F401
