"""How the lab fails."""


class LabError(Exception):
    """The lab could not do as asked. The text has cause and remedy."""


class Unmet(AssertionError):
    """The network did not behave as expected."""
