"""Moved."""

from surrogates.base._parallel import one_blas_thread as one_blas_thread
