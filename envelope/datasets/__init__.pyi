from ._beams import Bar as Bar
from ._beams import Cantilever as Cantilever
from ._cryogenic_panel import CryogenicPanel as CryogenicPanel
from ._thermal_panel import ThermalPanel as ThermalPanel
