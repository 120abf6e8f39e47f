from .base._warnings import AssumptionWarning as AssumptionWarning
from .classification.sparse._classifier import SparseGPClassifier as SparseGPClassifier
from .gp._regressor import GPRegressor as GPRegressor
from .radial._classifier import RadialGPClassifier as RadialGPClassifier
from .radial.regression._regressor import RadialGPRegressor as RadialGPRegressor
from .surface._designs import box_behnken as box_behnken
from .surface._designs import central_composite as central_composite
from .surface._quadratic import QuadraticResponseSurface as QuadraticResponseSurface
