"""Finding the best policy."""

from jaxcbm._optimize.optimum import Optimum as Optimum
from jaxcbm._optimize.periodic import optimize as optimize
