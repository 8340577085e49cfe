"""The plants that ship with nzpc. A new one is one file and one line here."""

from nzpc_sim.plant import Model
from nzpc_sim.plants import cstr

MODELS: dict[str, Model] = {"cstr": cstr.MODEL}
