"""The policies that the final check tries, and what all their samples together show of each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rlrisk.arrays import Floats
from rlrisk.objectives.criteria import Criterion
from rlrisk.objectives.outcomes import Outcomes


@dataclass(eq=False)
class Candidate:
    """A policy's `state_dict`, and its samples. All candidates' first ones share random numbers."""

    policy: dict[str, Any]
    noiseless: bool = False
    parts: list[Outcomes] = field(default_factory=list)
    steps: int = 0
    unended: int = 0


class Evidence(NamedTuple):
    """Each array has an entry for every statistic."""

    statistics: Floats
    errors: Floats
    """Their standard errors."""
    step_errors: Floats
    """The standard errors that a sample of one step would have, at the same rate."""
    own: Floats
    """The statistics of the candidate's own samples alone."""


def evidence_of(candidates: Sequence[Candidate], criterion: Criterion) -> dict[Candidate, Evidence]:
    """Estimate each statistic from a candidate's own samples or, if more precise, from others'.

    Those that were sampled again give a level, pooled by their steps. The first samples give each
    one's difference from that level, and between like policies it has little noise.
    """
    firsts = {each: each.parts[0].all_terms(criterion) for each in candidates}
    laters = {each: _terms(each.parts[1:], criterion) for each in candidates if each.parts[1:]}
    outcomes = sum(terms.shape[1] for terms in laters.values())
    shares = {each: terms.shape[1] / outcomes for each, terms in laters.items()}
    level = sum(shares[each] * terms.mean(1) for each, terms in laters.items())
    level_noise = sum(shares[each] ** 2 * _noise(terms) for each, terms in laters.items())

    found = {}
    for candidate in candidates:
        # Under `average` the first chains are shorter than the others, and would only add noise.
        short = criterion.long_run and candidate in laters
        terms = laters[candidate] if short else _terms(candidate.parts, criterion)
        statistics, noise = terms.mean(1), _noise(terms)
        own, step_errors = statistics, np.sqrt(noise * candidate.steps)
        if laters:
            paired = min(firsts[each].shape[1] for each in (candidate, *laters))
            pooled = sum(share * firsts[each][:, :paired] for each, share in shares.items())
            differences = firsts[candidate][:, :paired] - pooled
            borrowed_noise = level_noise + _noise(differences)
            statistics = np.where(borrowed_noise < noise, level + differences.mean(1), statistics)
            statistics[1] = max(statistics[1], 0.0)
            noise = np.minimum(borrowed_noise, noise)
        found[candidate] = Evidence(statistics, np.sqrt(noise), step_errors, own)
    return found


def _terms(parts: Sequence[Outcomes], criterion: Criterion) -> Floats:
    """[statistic, outcome]."""
    if criterion.long_run:
        return np.hstack([each.all_terms(criterion) for each in parts])
    return Outcomes.joined(parts).all_terms(criterion)


def _noise(terms: Floats) -> Floats:
    """The variance of each row's mean."""
    return terms.var(1, ddof=1) / terms.shape[1]
