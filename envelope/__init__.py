"""What loads can this part carry, at what probability of failure, and how sure are we?"""

import lazy_loader

# __init__.pyi lists the public names. Each loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
