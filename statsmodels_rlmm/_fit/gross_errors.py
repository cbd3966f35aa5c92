"""What a user is told about gross errors: those that RSEmm rejected, or that broke another fit."""

from __future__ import annotations

import numpy as np

from .._estimator.rejection.absent import Rejection
from .._estimator.rejection.breakdown import largest_share
from .._utils.messages import listing
from .record import Fit
from .rejection_patterns import learnt_term_warnings, pattern_warnings

_DOUBTFUL = 0.35  # of the rows or of a factor's groups; beyond it, they are hardly errors
_MINORITY = 0.5  # of the rows, rejected in any way
_CLOSE_CALL = 0.45  # of the rows behind one coefficient; the others are then a bare majority


def gross_error_warnings(fit: Fit) -> list[str]:
    """Return the warnings of a fit of the whole data."""
    rejection = fit.estimates.rejection
    if rejection is None:
        return _breakdown(fit)
    warnings = _isolated(fit, rejection)
    if not rejection.n_solutions:
        warnings.append(
            "RSEmm's search found no bulk of the data that has a residual scale, as when the "
            "random effects can reproduce most rows. It started from the default fit instead, and "
            "may have kept gross errors that broke that fit. Simplify the random effects."
        )
    if not rejection.rows.any():  # none was rejected, or an earlier release removed the data
        return warnings + _excess(fit, rejection)
    doubts = _excess(fit, rejection) or _close_call(fit, rejection)
    return warnings + pattern_warnings(fit) + doubts + learnt_term_warnings(fit)


def _isolated(fit: Fit, rejection: Rejection) -> list[str]:
    warnings = []
    for t, term in enumerate(fit.spec.terms):
        if own := {block: distance for at, block, distance in rejection.isolated if at == t}:
            warnings.append(
                f"RSEmm kept {listing(term.levels[list(own)])} of {term.group!r}, "
                f"{min(own.values()):.0f} standard deviations from the other groups, which are too "
                "few to prove that an error. That inflates their variance and moves the fixed "
                "effects. Compare the default fit, which limits such a pull, and a fit without it."
            )
    return warnings


def gross_error_notes(fit: Fit) -> list[str]:
    """Return the summary's notes: the warnings again, and what was rejected."""
    return [f"Warning: {doubt}" for doubt in gross_error_warnings(fit)] + _rejection_notes(fit)


def _rejection_notes(fit: Fit) -> list[str]:
    rejection = fit.estimates.rejection
    if rejection is None:
        return []
    parts = [
        f"{len(labels)} of {count} groups of {name} ({listing(labels, 5)})"
        for name, (labels, count) in _rejected_groups(fit).items()
    ]
    if count := rejection.n_single:
        parts.append(f"{count} single row{'s' * (count > 1)}")
    notes = ["No row or group was rejected."]
    if parts:
        cause = "outliers" if rejection.rows.any() and pattern_warnings(fit) else "gross errors"
        notes = [
            f"Rejected as {cause}: {', and '.join(parts)}. The estimates and standard errors "
            f"rest on the other {fit.spec.nobs - rejection.n_absent} rows; see outliers()."
        ]
    if rejection.n_solutions > 1:
        notes.append("The two starts ended apart; the one with the smaller robust spread was kept.")
    return notes


def _rejected_groups(fit: Fit) -> dict[str, tuple[list[object], int]]:
    """Return the rejected labels and the number of levels, for each factor that has any."""
    assert fit.estimates.rejection is not None
    masks = [1.0 * blocks for blocks in fit.estimates.rejection.blocks]
    return {
        name: (frame.index[rejected].tolist(), len(frame))
        for name, frame in fit.spec.labels.by_group(masks).items()
        if (rejected := (frame.to_numpy() > 0).any(axis=1)).any()
    }


def _breakdown(fit: Fit) -> list[str]:
    ratios = fit.estimates.breakdown
    if not ratios:
        return []
    worst = int(np.argmax(ratios))
    what = f"the groups of {fit.spec.terms[worst - 1].group!r}" if worst else "the rows"
    return [
        f"This fit may have broken down: its standard deviation for {what} is {ratios[worst]:.1f} "
        "times that of most of them. So many gross errors, or so skewed a response, bias the fixed "
        "effects too. Compare it with fit(setting='RSEmm'), which rejects gross errors."
    ]


def _excess(fit: Fit, rejection: Rejection) -> list[str]:
    nobs = fit.spec.nobs
    shares = {
        f"the groups of {name!r}": len(labels) / count
        for name, (labels, count) in _rejected_groups(fit).items()
    }
    shares["the rows"] = rejection.n_single / (nobs - rejection.n_absent + rejection.n_single)
    what = max(shares, key=shares.__getitem__)
    if (share := shares[what]) <= _DOUBTFUL:
        what, share = "the rows", rejection.n_absent / nobs
        if share <= _MINORITY:
            return []
    return [
        f"RSEmm rejected {share:.0%} of {what}, so the model itself is in doubt: the fit describes "
        "only the rest. Look in outliers() for what they share, such as a missing predictor, "
        "unequal variances or a skewed response."
    ]


def _close_call(fit: Fit, rejection: Rejection) -> list[str]:
    share, columns = largest_share(fit.design, rejection)
    if share < _CLOSE_CALL:
        return []
    names = listing((fit.spec.exog_names[j] for j in columns), 5)
    return [
        f"RSEmm rejected {share:.0%} of the rows that determine {names}. Without a clear "
        "majority it cannot tell which rows are the wrong ones, and may have kept those. Check "
        "outliers() against what you know of the data."
    ]
