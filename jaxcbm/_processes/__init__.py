"""The built-in wear processes, one a file. Importing a process enters it in `PROCESSES`."""

from jaxcbm._model.process import PROCESSES, Process
from jaxcbm._processes.gamma import GammaProcess
from jaxcbm._processes.inverse_gaussian import InverseGaussianProcess
from jaxcbm._processes.wiener import WienerProcess

__all__ = ["PROCESSES", "GammaProcess", "InverseGaussianProcess", "Process", "WienerProcess"]
