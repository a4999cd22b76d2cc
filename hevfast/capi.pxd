# hevfast's choice kernels for Cython: `from hevfast.capi cimport hevfast_import, ...`. See hevfast.h.
from libc.stdint cimport int32_t, int64_t, uint8_t

cdef extern from "hevfast.h":
    enum:
        HEVFAST_API_VERSION
        HEVFAST_MNL, HEVFAST_HEV, HEVFAST_NESTED, HEVFAST_CROSS_NESTED
        HEVFAST_OK, HEVFAST_NO_MEMORY, HEVFAST_BAD_MODEL, HEVFAST_BAD_CASE

    ctypedef struct hevfast_model:
        int32_t kind, n_alternatives, n_structural, n_structure
        const int32_t *structure

    ctypedef struct hevfast_cases:
        int64_t n_cases
        const double *utility
        const uint8_t *available
        const double *structural
        int64_t structural_stride

    ctypedef struct hevfast_api:
        int32_t version
        int (*log_probabilities)(const hevfast_model *model, const hevfast_cases *cases, double *log_probability,
                                 double *logsum, int32_t threads) noexcept nogil
        int (*derivatives)(const hevfast_model *model, const hevfast_cases *cases, const int32_t *chosen,
                           double *value, double *gradient, double *hessian, int32_t threads) noexcept nogil

    const hevfast_api *hevfast_import() except NULL
