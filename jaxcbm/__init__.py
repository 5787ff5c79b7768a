"""Exact, differentiable inspection and replacement policies for degrading assets.

This file is the whole public surface. Names load on first use, so that `jaxcbm --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxcbm import _source as _source
from jaxcbm._errors import InputError as InputError
from jaxcbm._errors import LimitError as LimitError
from jaxcbm._version import __version__ as __version__

if TYPE_CHECKING:
    from jaxcbm._adaptive import AdaptiveOptimum as AdaptiveOptimum
    from jaxcbm._adaptive import optimize_adaptive as optimize_adaptive
    from jaxcbm._analysis.conditional import ConditionalProbabilities as ConditionalProbabilities
    from jaxcbm._analysis.conditional import conditional_probabilities as conditional_probabilities
    from jaxcbm._analysis.endings import endings as endings
    from jaxcbm._analysis.evaluate import Evaluation as Evaluation
    from jaxcbm._analysis.evaluate import cost_rate as cost_rate
    from jaxcbm._analysis.evaluate import evaluate as evaluate
    from jaxcbm._analysis.grid import grid as grid
    from jaxcbm._analysis.simulate import Simulation as Simulation
    from jaxcbm._analysis.simulate import simulate as simulate
    from jaxcbm._analysis.yardsticks import Yardsticks as Yardsticks
    from jaxcbm._analysis.yardsticks import yardsticks as yardsticks
    from jaxcbm._choose import choose_resolution as choose_resolution
    from jaxcbm._choose import split_batch as split_batch
    from jaxcbm._inference import fit as fit
    from jaxcbm._inference.predict import Prediction as Prediction
    from jaxcbm._inference.predict import predict as predict
    from jaxcbm._inference.result import Fit as Fit
    from jaxcbm._inference.unit_likelihood import log_likelihood as log_likelihood
    from jaxcbm._io.loaded import read_readings as read_readings
    from jaxcbm._io.policy import load_policy as load_policy
    from jaxcbm._io.policy import save_policy as save_policy
    from jaxcbm._io.study import Study as Study
    from jaxcbm._io.study import example as example
    from jaxcbm._io.study import load_study as load_study
    from jaxcbm._model.adaptive import AdaptivePolicy as AdaptivePolicy
    from jaxcbm._model.adaptive import Decision as Decision
    from jaxcbm._model.clock import ExponentialClock as ExponentialClock
    from jaxcbm._model.clock import ThreeStageClock as ThreeStageClock
    from jaxcbm._model.endings import Endings as Endings
    from jaxcbm._model.policy import Policy as Policy
    from jaxcbm._model.policy import Schedule as Schedule
    from jaxcbm._model.problem import Costs as Costs
    from jaxcbm._model.problem import Gauge as Gauge
    from jaxcbm._model.problem import GaussianNoise as GaussianNoise
    from jaxcbm._model.problem import Problem as Problem
    from jaxcbm._model.problem import Repair as Repair
    from jaxcbm._optimize import optimize as optimize
    from jaxcbm._optimize.optimum import Optimum as Optimum
    from jaxcbm._optimize.refine import refine as refine
    from jaxcbm._optimize.schedule import optimize_schedule as optimize_schedule
    from jaxcbm._postoptimal.risk import risk_curve as risk_curve
    from jaxcbm._postoptimal.robustness import Robustness as Robustness
    from jaxcbm._postoptimal.robustness import robustness as robustness
    from jaxcbm._postoptimal.sensitivity import sensitivity as sensitivity
    from jaxcbm._postoptimal.uncertainty import Uncertainty as Uncertainty
    from jaxcbm._postoptimal.uncertainty import uncertainty as uncertainty
    from jaxcbm._present.advising import advise as advise
    from jaxcbm._processes import Process as Process
    from jaxcbm._processes.gamma import GammaProcess as GammaProcess
    from jaxcbm._processes.inverse_gaussian import InverseGaussianProcess as InverseGaussianProcess
    from jaxcbm._processes.wiener import WienerProcess as WienerProcess
    from jaxcbm._state.resolution import Resolution as Resolution
    from jaxcbm._sweep.sweep import sweep as sweep

_HOMES = {
    "AdaptiveOptimum": "_adaptive",
    "AdaptivePolicy": "_model.adaptive",
    "ConditionalProbabilities": "_analysis.conditional",
    "Costs": "_model.problem",
    "Decision": "_model.adaptive",
    "Endings": "_model.endings",
    "Evaluation": "_analysis.evaluate",
    "ExponentialClock": "_model.clock",
    "Fit": "_inference.result",
    "GammaProcess": "_processes.gamma",
    "Gauge": "_model.problem",
    "GaussianNoise": "_model.problem",
    "InverseGaussianProcess": "_processes.inverse_gaussian",
    "Optimum": "_optimize.optimum",
    "Policy": "_model.policy",
    "Prediction": "_inference.predict",
    "Problem": "_model.problem",
    "Process": "_processes",
    "Repair": "_model.problem",
    "Resolution": "_state.resolution",
    "Robustness": "_postoptimal.robustness",
    "Schedule": "_model.policy",
    "Simulation": "_analysis.simulate",
    "Study": "_io.study",
    "ThreeStageClock": "_model.clock",
    "Uncertainty": "_postoptimal.uncertainty",
    "WienerProcess": "_processes.wiener",
    "Yardsticks": "_analysis.yardsticks",
    "advise": "_present.advising",
    "choose_resolution": "_choose",
    "conditional_probabilities": "_analysis.conditional",
    "cost_rate": "_analysis.evaluate",
    "endings": "_analysis.endings",
    "evaluate": "_analysis.evaluate",
    "example": "_io.study",
    "fit": "_inference",
    "grid": "_analysis.grid",
    "load_policy": "_io.policy",
    "load_study": "_io.study",
    "log_likelihood": "_inference.unit_likelihood",
    "optimize": "_optimize",
    "optimize_adaptive": "_adaptive",
    "optimize_schedule": "_optimize.schedule",
    "predict": "_inference.predict",
    "read_readings": "_io.loaded",
    "refine": "_optimize.refine",
    "risk_curve": "_postoptimal.risk",
    "robustness": "_postoptimal.robustness",
    "save_policy": "_io.policy",
    "sensitivity": "_postoptimal.sensitivity",
    "simulate": "_analysis.simulate",
    "split_batch": "_choose",
    "sweep": "_sweep.sweep",
    "uncertainty": "_postoptimal.uncertainty",
    "yardsticks": "_analysis.yardsticks",
}

__all__ = ["InputError", "LimitError", "__version__"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxcbm' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"jaxcbm.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
