import os

# Test workers run side by side on small matrices, where more BLAS threads only contend.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from experiments._runner import reference_data  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """Look up a public data file by name, and skip the test where it is absent."""

    def find(name):
        path = reference_data(name)
        if path is None:
            pytest.skip(f"{name} not found: point ENVELOPE_REFERENCE_DATA at the reference data")
        return path

    return find
