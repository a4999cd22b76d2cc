# cython: language_level=3
"""Another library's extension, which calls the kernels without the GIL."""

from libc.stdint cimport int32_t

from hevfast.capi cimport *

import numpy as np

cdef const hevfast_api *api = hevfast_import()

KINDS = {"mnl": HEVFAST_MNL, "hev": HEVFAST_HEV, "nested": HEVFAST_NESTED, "cross_nested": HEVFAST_CROSS_NESTED}
STATUSES = {HEVFAST_OK: "ok", HEVFAST_BAD_MODEL: "bad model", HEVFAST_BAD_CASE: "bad case"}
VERSIONS = (HEVFAST_API_VERSION, api.version)


def evaluate(kind, const double[:, ::1] V, const int32_t[::1] chosen, structure, structural):
    structural = np.array(structural, float)
    cdef int n_structural = structural.shape[structural.ndim - 1]
    cdef const int32_t[::1] layout = np.array([*structure, 0], np.int32)
    cdef const double[::1] values = np.append(structural, 0)
    cdef hevfast_model model = hevfast_model(KINDS[kind], V.shape[1], n_structural, len(structure), &layout[0])
    cdef hevfast_cases cases = hevfast_cases(V.shape[0], &V[0, 0], NULL, &values[0], n_structural * (structural.ndim - 1))
    cdef double[:, ::1] log_p = np.empty_like(V)
    cdef double[:, ::1] gradient = np.empty((V.shape[0], V.shape[1] + n_structural))
    cdef int status
    with nogil:
        status = api.log_probabilities(&model, &cases, &log_p[0, 0], NULL, 2)
        if status == HEVFAST_OK:
            status = api.derivatives(&model, &cases, &chosen[0], NULL, &gradient[0, 0], NULL, 1)
    return STATUSES[status], np.asarray(log_p), np.asarray(gradient)
