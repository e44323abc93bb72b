"""Optimization over tensors of bounded Tucker rank, in JAX.

`complete` fills the gaps in a tensor, and `minimize` minimizes any function of a `TuckerTensor`. To read
the code, start with `completion/complete.py` or `solvers/grap.py`; docs/architecture.md has the layers.
"""

from jaxtucker import datasets, plot
from jaxtucker.adapters.convert import as_observations, as_tucker, to_pyttb, to_tensorly
from jaxtucker.completion.complete import complete
from jaxtucker.completion.result.completion import Completion
from jaxtucker.driver.status import Status
from jaxtucker.evolution.evolve import evolve
from jaxtucker.evolution.trajectory import Trajectory
from jaxtucker.geometry.compact import compact
from jaxtucker.geometry.maps import (
    project_cone,
    project_partial,
    project_tangent,
    retract,
    riemannian_gradient,
)
from jaxtucker.geometry.matrix import project_cone_matrix
from jaxtucker.geometry.tangent import TangentVector
from jaxtucker.io.store import load, save
from jaxtucker.io.tns import read_tns, write_tns
from jaxtucker.objectives.base import Objective
from jaxtucker.objectives.check import check_gradient
from jaxtucker.objectives.completion import completion_loss
from jaxtucker.objectives.data import data_loss
from jaxtucker.objectives.smoothness import smoothness_penalty
from jaxtucker.objectives.spectrum import singular_value_penalty
from jaxtucker.operators.kronecker import KroneckerSum
from jaxtucker.sampling.observations import Observations
from jaxtucker.sampling.spectral import spectral_start
from jaxtucker.solvers.base import Solver
from jaxtucker.solvers.derivatives import cone_gradient, riemannian_hessian, stationarity
from jaxtucker.solvers.grap import GRAP, RGD
from jaxtucker.solvers.job import Progress
from jaxtucker.solvers.line_search import LineSearchSolver
from jaxtucker.solvers.minimize import minimize
from jaxtucker.solvers.newton import GaussNewton, TrustRegion
from jaxtucker.solvers.rank_change import decrease_rank, increase_rank
from jaxtucker.solvers.rcg import RCG
from jaxtucker.solvers.rfgrap import RFGRAP
from jaxtucker.solvers.solution import History, Solution
from jaxtucker.solvers.state import State
from jaxtucker.solvers.stochastic.solver import Optax
from jaxtucker.solvers.tram.solver import TRAM
from jaxtucker.tensor.hooi import hooi
from jaxtucker.tensor.hosvd import hosvd
from jaxtucker.tensor.product import multiply
from jaxtucker.tensor.random import random_tucker
from jaxtucker.tensor.tucker import TuckerTensor, inner

__version__ = "0.1.0"

__all__ = [
    "GRAP",
    "RCG",
    "RFGRAP",
    "RGD",
    "TRAM",
    "Completion",
    "GaussNewton",
    "History",
    "KroneckerSum",
    "LineSearchSolver",
    "Objective",
    "Observations",
    "Optax",
    "Progress",
    "Solution",
    "Solver",
    "State",
    "Status",
    "TangentVector",
    "Trajectory",
    "TrustRegion",
    "TuckerTensor",
    "as_observations",
    "as_tucker",
    "check_gradient",
    "compact",
    "complete",
    "completion_loss",
    "cone_gradient",
    "data_loss",
    "datasets",
    "decrease_rank",
    "evolve",
    "hooi",
    "hosvd",
    "increase_rank",
    "inner",
    "load",
    "minimize",
    "multiply",
    "plot",
    "project_cone",
    "project_cone_matrix",
    "project_partial",
    "project_tangent",
    "random_tucker",
    "read_tns",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "save",
    "singular_value_penalty",
    "smoothness_penalty",
    "spectral_start",
    "stationarity",
    "to_pyttb",
    "to_tensorly",
    "write_tns",
]
