"""Nonlinear zonotopic predictive control as a library. It does no I/O and reads no clock."""

from nzpc.episode import DataError, Episode
from nzpc.result import Failure, Quality, Result, Status, Targets, Tube
from nzpc.sets import MatrixZonotope, Zonotope
from nzpc.settings import Assumptions, Input, Output, Settings, SettingsError
