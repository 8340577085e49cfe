"""Nonlinear zonotopic predictive control as a library. It does no I/O and reads no clock."""

from nzpc.controller import Controller
from nzpc.description import Description, describe
from nzpc.episode import DataError, Episode
from nzpc.epsilon import epsilon_half_width, estimate_covering_radius, estimate_lipschitz
from nzpc.excitation import Exciter
from nzpc.known_model import model_reachable_sets
from nzpc.model.progress import fit_progress
from nzpc.reachability import Reachability, consistent_states, reachable_sets
from nzpc.result import Failure, Quality, Result, Status, Targets, Tube
from nzpc.sets import MatrixZonotope, Zonotope
from nzpc.settings import Assumptions, Input, Output, Settings, SettingsError, SharedLimit
from nzpc.validation import Validation, validate

__all__ = [
    "Assumptions",
    "Controller",
    "DataError",
    "Description",
    "Episode",
    "Exciter",
    "Failure",
    "Input",
    "MatrixZonotope",
    "Output",
    "Quality",
    "Reachability",
    "Result",
    "Settings",
    "SettingsError",
    "SharedLimit",
    "Status",
    "Targets",
    "Tube",
    "Validation",
    "Zonotope",
    "consistent_states",
    "describe",
    "epsilon_half_width",
    "estimate_covering_radius",
    "estimate_lipschitz",
    "fit_progress",
    "model_reachable_sets",
    "reachable_sets",
    "validate",
]
