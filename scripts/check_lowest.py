"""Fails unless every dependency is installed at exactly its lower bound, which the tests then prove."""

import sys
from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.version import Version

faults = []
for requirement in map(Requirement, requires("disco-agents")):
    if requirement.marker and requirement.marker.evaluate({"extra": "dev"}):
        continue
    installed = Version(version(requirement.name))
    if [Version(each.version) for each in requirement.specifier if each.operator == ">="] != [installed]:
        faults.append(
            f"{requirement}: the lowest that installs is {installed}. Make that its bound in setup.cfg."
        )
sys.exit("\n".join(faults) or None)
