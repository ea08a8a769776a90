"""A public member is kept for ever, so each new one has to be chosen and listed."""

import inspect
import json

from ..support.processes import ROOT
from .interface import members, public

# Members for users that no release has. Any other new member starts with an underscore.
NEW = {
    "AdaptiveInflation": "max_spread",
    "Analysed": "cautions clipped to_xarray unpredicted to_table",
    "Binomial": "logit trials",
    "Censored": "cov high low",
    "CoupledPath": "warnings",
    "Error": "warnings",
    "ExactRun": "adjective density log_likelihood mean plot variance",
    "FilterState": "log_weights warnings with_inputs",
    "Likelihood": "log_prob sample",
    "LogNormal": "cov",
    "MeanField": "excerpt",
    "NETF": "min_ess",
    "NegativeBinomial": "dispersion log",
    "ParticleFilter": "regularization threshold",
    "Run": "ess to_table",
    "Outlook": "band ess excerpt to_table",
    "Poisson": "log",
    "Samples": "likelihood",
    "Plan": "warnings",
    "Rate": "cautions warnings",
    "Increments": "cross_cov",
    "Sweep": "best cautions diverged mean over plot rate replicates stderr to_xarray",
    "Reports": "warnings",
    "Runs": "log_likelihood mean ok report variance",
    "SDE": "max_gap",
    "Transition": "max_gap",
    "StepInfo": "innovation innovation_variance log_likelihood mean ok variance",
    "StudentT": "df scale",
}

CLASSES = {name: value for name, value in public().items() if inspect.isclass(value)}
RELEASED = {
    name
    for path in ROOT.glob("tests/data/interfaces/*.json")
    for name in json.loads(path.read_text(encoding="utf-8"))
}
LISTED = {f"{name}.{member}" for name, new in NEW.items() for member in new.split()}


def _definition(kind, member):
    """The furthest ancestor that defines it, so that a new class need not list what it inherits."""
    owners = (
        base
        for base in reversed(kind.__mro__)
        if member in vars(base) or member in inspect.get_annotations(base)
    )
    return next(owners, kind), member


def _definitions():
    return {
        f"{name}.{member}": _definition(kind, member)
        for name, kind in CLASSES.items()
        for member in members(kind)
    }


def test_every_public_member_is_released_or_listed():
    now, chosen = _definitions(), RELEASED | LISTED
    inheritable = {now[name] for name in chosen & now.keys()}
    unlisted = [
        name
        for name in sorted(now.keys() - chosen)
        if name.rpartition(".")[0] in RELEASED or now[name] not in inheritable
    ]
    assert not unlisted, f"Start with an underscore, or add to NEW: {', '.join(unlisted)}"


def test_the_list_holds_only_members_that_exist_and_are_new():
    assert LISTED - (_definitions().keys() - RELEASED) == set()


def test_only_released_members_are_left_out_of_the_reference():
    lines = (ROOT / "docs/hooks/helpers.txt").read_text(encoding="utf-8").splitlines()
    hidden = {name for line in lines if not line.startswith("#") for name in line.split()}
    assert hidden - {name.rpartition(".")[2] for name in RELEASED if "." in name} == set()
    assert hidden >= {"excerpt", "prepare", "targets", "last"}  # those of `compat.py`
