"""The paper's chain, written out on the oracle's mesh: an independent check of the pairwise method."""

import numpy as np
from scipy import special

from tests import oracle

STATES = ("true_negative", "false_negative", "below")


def links(case, fineness=oracle.LADDER[1]):
    """For inspection 1, 2, …: the chance of each outcome, and the time served, given each last outcome."""
    law, unit = oracle.standard_form(case)
    d_pm, sigma = case.d_pm / case.d_cm, case.sigma / case.d_cm
    chain = oracle.Chain(law, case.exponent, case.tau / unit, d_pm, sigma, fineness)
    below = np.repeat(chain.edges[1:] <= d_pm, fineness.nodes).astype(float)
    quiet = special.ndtr((d_pm - chain.levels) / sigma) if sigma else below
    outcomes = {
        "true_negative": quiet * below,
        "false_negative": quiet * (1 - below),
        "true_positive": (1 - quiet) * (1 - below),
        "false_positive": (1 - quiet) * below,
        "below": below,
        "between": 1 - below,
    }
    free, n = np.eye(len(below))[0], 0
    starts = {"true_negative": free, "false_negative": 0 * free, "below": free}
    while abs(free).sum() > 1e-13:
        interval, given = chain.interval(n), {}
        for state, start in starts.items():
            start = start / start.sum() if start.sum() > 1e-15 else 0 * start
            *change, failed, served = start @ interval
            given[state] = {name: (start + change) @ chance for name, chance in outcomes.items()}
            given[state] |= {"failed": failed, "served": served * unit}
        yield given
        free, n = free + free @ interval[:, :-2], n + 1
        starts = {state: free * outcomes[state] for state in STATES}


def solve(case):
    """The cost rate, and the chance of each ending."""
    ending_of = {
        ("true_negative", "failed"): "failed_unseen",
        ("false_negative", "failed"): "failed_after_miss",
        ("below", "failed"): "failed_in_perfect_stage",
        ("false_negative", "true_positive"): "caught_late",
        ("true_negative", "true_positive"): "caught_at_once",
        ("true_negative", "false_positive"): "false_alarm",
        **{(state, "between"): "replaced_at_perfect" for state in STATES},
    }
    endings, chances, length, cost = dict.fromkeys(ending_of.values(), 0.0), {"true_negative": 1.0}, 0, 0
    for n, given in enumerate(links(case), 1):
        perfect = int(n > case.m)
        possible = (
            ("true_negative", "false_negative", "true_positive", "false_positive"),
            ("below", "between"),
        )
        following = dict.fromkeys(STATES, 0.0)
        for state, chance in chances.items():
            length += chance * given[state]["served"]
            cost += chance * (1 - given[state]["failed"]) * case.costs[perfect]
            for outcome in ("failed", *possible[perfect]):
                if outcome in following:
                    following[outcome] += chance * given[state][outcome]
                elif (state, outcome) in ending_of:
                    endings[ending_of[state, outcome]] += chance * given[state][outcome]
        chances = following
    p_cm = sum(chance for name, chance in endings.items() if name.startswith("failed"))
    return (cost + case.costs[2] * (1 - p_cm) + case.costs[3] * p_cm) / length, endings
