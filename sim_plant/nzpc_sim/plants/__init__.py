"""The plants that ship with nzpc. A new one is one file and one line here."""

from nzpc_sim.plant import Model
from nzpc_sim.plants import cstr, ph, quadruple_tank, tclab

MODELS: dict[str, Model] = {
    "cstr": cstr.MODEL,
    "ph": ph.MODEL,
    "quadruple-tank": quadruple_tank.MODEL,
    "tclab": tclab.MODEL,
}
