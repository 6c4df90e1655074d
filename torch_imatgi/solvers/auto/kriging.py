"""The smooth background of a signal: kriging on the graph, under an envelope fitted to its samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...bases.derived.coverage import coverage_of
from ...bases.derived.envelopes import Envelopes
from ...bases.exportable import solve_definite
from ...bases.signals import by_graph, total
from ...graphs.conjugate_gradients import conjugate_gradients, dot
from ..base import Problem

_FIRST_STEPS, _STEPS, _LAST_STEPS = 3, 2, 4
_LAST_STEPS_UNDER_MASS = 20  # uneven masses widen the spectrum, which slows the fill
# The likelihood below treats the modes as independent, which overstates the evidence, most of all where
# samples are few. So it counts for this much, times a power of the observed share.
_EVIDENCE, _EVIDENCE_POWER = 0.26, 0.6
_PRECONDITIONER_CAP = 8.0
# Measured corrections to the noise that sampling adds to a mode: overall, and where its share is unusual.
_NOISE_RELIEF, _UNEVENNESS = 0.67, 3.0
_LONGEST_STEP = 2.0
_RELAXATION = 1.8
_TINY = 1e-14


class Kriged(NamedTuple):
    f: Tensor  # through the samples
    left_out: Tensor  # as f, but at each sample about what the other samples predict there
    precision: Tensor  # the envelope at each mode is unit / precision, in the signal's units
    unit: Tensor


def krige(problem: Problem, shares: Tensor, rounds: int, floors: Tensor) -> Kriged:
    """Alternate ``rounds`` times between the most probable fill and a scoring step on the envelope.

    The samples are centred. ``shares`` is the share of each mode's energy that lies on the observed nodes.
    """
    family, mask, hidden = coverage_of(problem.basis).envelopes, problem.mask, 1 - problem.mask
    # Real signals are smooth as x, and the normalized Laplacian's modes as √degree · x, which the level is.
    level = problem.level
    centred = problem.y * level
    size = (dot(centred, centred) + _TINY).sqrt()
    c = problem.analyze(centred / size)

    p = problem.padding.mean(shares).clamp(0.002, 0.998)
    odds = p.reciprocal() - 1
    evenness = odds / (shares.clamp(0.02, 0.98).reciprocal() - 1)
    signal_shape = problem.padding.cleared(evenness**_UNEVENNESS * _NOISE_RELIEF ** (p - 1))
    cap = evenness / _PRECONDITIONER_CAP
    evidence, target = _EVIDENCE / 2 * p.flatten(1) ** _EVIDENCE_POWER, p.flatten(1).logit()
    weights, log_noise = family.prior_weights.expand(c.shape[0], -1), -target
    features = family.features_for(c.shape[0])
    counted = features * evidence[..., None]
    last_steps = _LAST_STEPS if problem.basis.mass is None else _LAST_STEPS_UNDER_MASS

    def on_hidden(coefficients: Tensor) -> Tensor:
        return problem.analyze(hidden * problem.synthesize(coefficients))

    for k in range(rounds + 1):
        log_envelope = by_graph(weights, family.features)
        for _ in range(1 if k else 2):
            # Sampling acts as noise on the coefficients: as much as leaves one degree of freedom a sample.
            freedom = by_graph((log_envelope - log_noise).sigmoid(), family.band_shares)
            log_noise = torch.add(log_noise, freedom.logit(1e-4) - target, alpha=_RELAXATION)
        precision = family.to_modes(log_noise - log_envelope).exp()  # in units of that noise
        stiffness = precision + cap
        # Minimize the sum of precision · c², moving the hidden values alone.
        c = (
            c
            - conjugate_gradients(
                precision.mul,
                precision * c,
                steps=last_steps if k == rounds else _STEPS if k else _FIRST_STEPS,
                preconditioner=lambda gradient: on_hidden(on_hidden(gradient) / stiffness),  # noqa: B023
                floors=floors,
            ).x
        )
        # Each mode's squared coefficient over its variance, and what the envelope expects of that.
        seen, expected = precision * c.square(), signal_shape / (signal_shape + precision)
        scale = (total(seen) + _TINY) / total(expected)
        if k < rounds:
            misfit = torch.addcdiv(expected, seen, scale, value=-1)
            weights = _scoring_step(family, weights, misfit, expected.square(), features, counted)

    f, slack = problem.synthesize(c), mask * problem.synthesize(precision * c)
    # A node with a tiny degree would magnify the error of this approximation without bound.
    left_out = torch.addcdiv(f, slack, odds, value=-1) * (size / level.clamp_min(0.3))
    return Kriged(f * (size / level), left_out, precision, size.square() * scale)


def _scoring_step(
    family: Envelopes,
    weights: Tensor,
    gradient: Tensor,
    information: Tensor,
    features: Tensor,
    counted: Tensor,
) -> Tensor:
    """Fisher scoring on the weights' posterior. Both derivatives are by each mode's log variance.

    ``counted`` is ``features`` times what the evidence counts for.
    """
    weighted = counted * family.to_bands(information)[:, None]
    curvature = torch.baddbmm(family.damped_precision, weighted, features.mT)
    from_prior = (weights - family.prior_weights) * family.prior_precision
    slope = torch.baddbmm(from_prior[:, None], family.to_bands(gradient)[:, None], counted.mT)
    step = solve_definite(curvature, slope.mT)[..., 0]
    return weights - step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
