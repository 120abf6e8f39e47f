from ._warnings import AssumptionWarning as AssumptionWarning
from .classification._radial import RadialGPClassifier as RadialGPClassifier
from .classification._sparse import SparseGPClassifier as SparseGPClassifier
from .regression._regressor import GPRegressor as GPRegressor
from .surface._designs import box_behnken as box_behnken
from .surface._designs import central_composite as central_composite
from .surface._quadratic import QuadraticResponseSurface as QuadraticResponseSurface
