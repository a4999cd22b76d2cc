# The declarations of csrc/ that the binding uses.
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t

from hevfast.capi cimport hevfast_api

cdef extern from "types.h" nogil:
    ctypedef enum hf_status:
        HF_OK, HF_NO_MEMORY, HF_INTERRUPTED, HF_BAD_KERNEL

    ctypedef struct hf_kernel:
        int32_t kind, n_alternatives, n_structural
        const int32_t *structure
        int64_t n_structure
        const double *constants
        int64_t n_constants

    ctypedef struct hf_term:
        int32_t index, column
        double constant

    ctypedef struct hf_terms:
        int32_t n_coefficients
        const int32_t *first
        const hf_term *terms

    ctypedef struct hf_recipe:
        pass

    ctypedef struct hf_storage:
        int32_t n_recipes, n_stored
        const hf_recipe *recipes
        const double *matrices

    ctypedef struct hf_entry:
        pass

    ctypedef struct hf_lookup:
        pass

    ctypedef struct hf_composites:
        int32_t n_coefficients, n_plain
        hf_terms traits
        int32_t n_lookups, most_entries
        const hf_lookup *lookups
        const int32_t *first_entry
        const hf_entry *entries

    ctypedef struct hf_instruction:
        pass

    ctypedef struct hf_second_term:
        pass

    ctypedef struct hf_program:
        int32_t n_columns, first_slope, n_second
        int32_t end[3]
        const hf_instruction *instructions
        const hf_second_term *second

    ctypedef struct hf_block:
        hf_kernel kernel
        int32_t scaled, corrections
        hf_terms terms
        int64_t n_tiles
        int32_t n_columns, n_slots
        const double *x
        const uint8_t *available
        const int32_t *chosen
        const double *weight
        hf_storage storage
        hf_composites composites
        hf_program program

    int hf_count_coefficients(const hf_block *block)

    ctypedef struct hf_run:
        int32_t threads
        int (*interrupted)(void *context) noexcept nogil
        void *context

    int64_t hf_sums_size(int64_t n, int order)

    ctypedef struct hf_single_job:
        hf_block block
        const double *coefficients
        int32_t order, matrix
        int64_t step
        double *each

    ctypedef struct hf_prediction:
        double *probability
        double *utility
        double *logsum

    ctypedef struct hf_predict_job:
        hf_block block
        const double *coefficients
        hf_prediction out

    ctypedef struct hf_tally:
        int32_t logsums, order, n_groups, n_weights
        const int32_t *group
        const double *weight
        int64_t n_cases
        int32_t n_alternatives, codes, n_changes
        const hf_block *tangent
        const int32_t *change_of

    int64_t hf_tally_size(const hf_tally *tally, int64_t n_parameters)

    ctypedef struct hf_totals_job:
        hf_block block
        const double *coefficients
        hf_tally tally

    ctypedef struct hf_classes_job:
        hf_block tasks, membership
        const int64_t *first_tile
        const double *coefficients
        const double *membership_coefficients
        int32_t order, observed
        int64_t step
        double *each
        double *posterior

    ctypedef struct hf_draws:
        int32_t source, n_dimensions
        int64_t n_draws, stride
        const int32_t *distribution
        const double *points
        const uint64_t *key
        double width

    ctypedef struct hf_mixture:
        hf_block tasks
        int64_t n_people, most_tasks
        const int64_t *first_task
        const double *person_weight
        hf_draws draws
        int32_t n_loadings
        const int32_t *loaded
        const int32_t *dimension
        const int32_t *sign
        const double *means
        const double *loadings
        const double *hinge
        hf_draws trial
        const double *anchor_means
        const double *anchor_loadings

    ctypedef struct hf_mixed_job:
        hf_mixture mixture
        int32_t order
        int64_t step
        double *each

    ctypedef struct hf_mixed_predict_job:
        hf_mixture mixture
        const hf_mixture *evidence
        const int64_t *source
        hf_prediction out
        double *moments
        const hf_tally *tally

    ctypedef struct hf_arrays_job:
        hf_kernel kernel
        int64_t n_cases
        const double *utility
        const uint8_t *available
        const double *structural
        int64_t structural_stride
        double *log_probability
        double *logsum
        const int32_t *chosen
        double *value
        double *gradient
        double *hessian

    ctypedef struct hf_build:
        const char *name
        hf_status (*single)(const hf_single_job *, const hf_run *, double *sums) noexcept nogil
        hf_status (*predict)(const hf_predict_job *, const hf_run *) noexcept nogil
        hf_status (*totals)(const hf_totals_job *, const hf_run *, double *sums) noexcept nogil
        hf_status (*classes)(const hf_classes_job *, const hf_run *, double *sums) noexcept nogil
        hf_status (*mixed)(const hf_mixed_job *, const hf_run *, double *sums) noexcept nogil
        hf_status (*mixed_predict)(const hf_mixed_predict_job *, const hf_run *, double *sums) noexcept nogil
        hf_status (*arrays)(const hf_arrays_job *, const hf_run *) noexcept nogil
        hf_status (*columns)(const hf_block *, int first, int count, double *out) noexcept nogil
        void (*elementwise)(int function, int64_t n, const double *x, double *out) noexcept nogil

cdef extern from "dispatch.h" nogil:
    const hf_build *hf_supported_build(int position)
    const hf_build *hf_active_build()
    void hf_use_build(const hf_build *build)
    const hevfast_api hf_public_api
    const char *hf_compiler()

cdef extern from "team.h" nogil:
    enum: HF_MOST_PROCESSORS
    void hf_init_threads()
    int hf_place_of(int processor)
    int hf_max_threads()
    int hf_openmp_version()

cdef extern from "pack.h" nogil:
    ctypedef struct hf_source:
        const double *values
        int64_t case_stride, alternative_stride
        int32_t mode, first, count, type, by_row
        int64_t start
        double bias

    ctypedef struct hf_pack_job:
        int64_t n_cases
        int32_t n_alternatives, n_stored, n_sources
        const hf_source *sources
        const uint8_t *available
        const int64_t *rows
        double *x
        uint8_t *available_bits

    hf_status hf_pack(const hf_pack_job *job, const hf_run *run, double *check)
