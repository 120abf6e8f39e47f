from ._bar import Bar as Bar
from ._cantilever import Cantilever as Cantilever
from ._thermal_panel import ThermalPanel as ThermalPanel
