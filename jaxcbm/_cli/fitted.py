"""What `jaxcbm fit` prints and writes. This module loads JAX, so the command imports it when it runs."""

import textwrap
from typing import Any

from jaxcbm._cli.terminal import print_json, print_table, say
from jaxcbm._inference.result import Fit
from jaxcbm._io.study_writer import draft_text
from jaxcbm._io.text import writing
from jaxcbm._model.study import Units
from jaxcbm._present.wording import figure

# Burnham and Anderson's rule of thumb: a model within 2 of the lowest AIC has as much support.
_AIC_TIE = 2.0


def print_fits(fits: list[Fit], layout: str) -> None:
    """The ranking, if there is one, and the best fit's estimates."""
    best = fits[0]
    say(f"{_extent(best)}, {best.direction} from {best.start:.6g}.", layout, "")
    rows = [
        [fit.process.kind, f"{fit.log_likelihood:.4f}", f"{fit.aic:.2f}", f"{fit.aic - best.aic:.2f}"]
        for fit in fits
    ]
    print_table(["Process", "Log likelihood", "AIC", "Above the best"], rows, bold=0)
    if close := [fit.process.kind for fit in fits[1:] if fit.aic - best.aic < _AIC_TIE]:
        say(f"The readings support {' and '.join(close)} about as well.")
    say()
    rows = []
    for name, value, _ in (*best.process.numbers("process."), *best.noise.numbers("noise.")):
        error = best.standard_errors.get(name)
        is_untold = name == "noise.sigma" and best.sigma_below is not None
        words = "cannot tell" if is_untold else "given" if error is None else figure(error, 3)
        rows.append([name.partition(".")[2], figure(value, 6), words])
    print_table([best.process.kind, "Estimate", "Standard error"], rows)


def print_fits_json(fits: list[Fit], notes: list[str]) -> None:
    """The best fit at the top, and all of them under "ranking"."""
    best = fits[0]
    facts = {"start": best.start, "direction": best.direction, "rounding": best.histories.rounding}
    counts = {"readings": best.histories.count, "units": best.histories.units}
    print_json({**_json(best), **facts, **counts, "notes": notes, "ranking": [_json(fit) for fit in fits]})


def study_draft(
    fit: Fit, given: dict[str, float | None], units: Units, source: str, notes: list[str]
) -> tuple[str, list[str]]:
    """The text of the study file, and the names that are left to fill in."""
    own_sigma = given["noise.sigma"] is None and fit.sigma_below is None
    values = {**given, "start": fit.start, **({"noise.sigma": fit.noise.sigma} if own_sigma else {})}
    lines = [f"Fitted to {source}: {_extent(fit)}, log likelihood {fit.log_likelihood:.4f}.", *notes]
    if own_sigma:
        lines.append(
            "Sigma is that of the readings. Change it if the cheap inspection is made in another way."
        )
    text = draft_text(
        fit.process,
        values,
        units=units,
        direction=fit.direction,
        fit=fit.covariance_for_study(own_sigma=own_sigma),
        comment="\n".join(textwrap.fill(line, 100) for line in lines),
    )
    return text, [name for name, value in values.items() if value is None]


def save_plot(path: str, fit: Fit, units: Units, d_cm: float | None, *, overwrite: bool) -> None:
    """Draw without a window, in the format that the suffix names."""
    from matplotlib.figure import Figure

    from jaxcbm._inference.band import band
    from jaxcbm._present.plots.fit import draw_fit

    picture = Figure(figsize=(7, 4.6), layout="constrained")
    draw_fit(picture.subplots(), fit, band(fit), units, d_cm)
    with writing(path, overwrite=overwrite) as draft:
        picture.savefig(draft, dpi=150)


def _extent(fit: Fit) -> str:
    units = fit.histories.units
    return f"{fit.histories.count:,} readings of {units:,} unit{'s' * (units != 1)}"


def _json(fit: Fit) -> dict[str, Any]:
    return {
        "process": {"kind": fit.process.kind, **{name: value for name, value, _ in fit.process.numbers()}},
        "noise": {"sigma": fit.noise.sigma},
        "sigma_below": fit.sigma_below,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "standard_errors": fit.standard_errors,
        "names": fit.names,
        "covariance": fit.covariance,
    }
