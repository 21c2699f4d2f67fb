"""The estimators by name. Each is imported when asked for, since several need SciPy."""

from collections.abc import Callable
from pkgutil import resolve_name

from kalmesh.coordinator.design.design import Design
from kalmesh.coordinator.scenario.model import Scenario

KINDS = {
    "optimal": "optimal:optimal",
    "central": "optimal:central",
    "alone": "optimal:alone",
    "team": "team:team",
    "team-scaled": "team_scaled:team_scaled",
    "cikf": "cikf:cikf",
    "odol": "static:odol",
    "sdol": "static:sdol",
    "oedol": "tree:oedol",
    "sedol": "tree:sedol",
    "drls": "drls:drls",
    "fusion": "fusion:fusion",
    "consensus": "consensus:consensus",
    "deep-team": "population:deep_team",
    "mean-field": "population:mean_field",
}
# For the coordinator's own use: a scenario file cannot name these.
_INTERNAL_KINDS = {"oracle": "oracle:oracle"}


def designer_of(kind: str) -> Callable[[Scenario], Design]:
    designer: Callable[[Scenario], Design] = resolve_name(f"{__package__}.families.{(KINDS | _INTERNAL_KINDS)[kind]}")
    return designer
