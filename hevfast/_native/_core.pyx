# cython: language_level=3, binding=True, boundscheck=False, wraparound=False
"""Hands arrays to the passes of csrc/, and releases the GIL while they run."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memset

from hevfast._native._c cimport *

import functools
import os
import threading

import numpy as np

from hevfast import _errors

cdef extern from "Python.h":
    int check_signals "PyErr_CheckSignals" () noexcept

hf_init_threads()

C_API = PyCapsule_New(<void *>&hf_public_api, b"hevfast.kernels._C_API", NULL)


def instruction_sets():
    names = []
    while hf_supported_build(len(names)) != NULL:
        names.append(hf_supported_build(len(names)).name.decode())
    return tuple(names)


def use_instruction_set(str name):
    if name not in instruction_sets():
        raise ImportError(f"HEVFAST_ISA is {name!r}, but this machine runs only {', '.join(instruction_sets())}.")
    hf_use_build(hf_supported_build(instruction_sets().index(name)))


def instruction_set():
    return hf_active_build().name.decode()


if os.environ.get("HEVFAST_ISA"):
    use_instruction_set(os.environ["HEVFAST_ISA"])


def compiler():
    return hf_compiler().decode().strip()


def openmp_version():
    return hf_openmp_version()


def max_threads():
    return hf_max_threads()


def places():
    """The processors of the first place to which OpenMP binds threads, and of all places. Empty if it binds none."""
    return tuple(frozenset([i for i in range(HF_MOST_PROCESSORS) if hf_place_of(i) >= rank]) for rank in (2, 1))


def within_memory(function):
    """The function, raising `OutOfMemory` however memory runs out.

    A compiled wrapper adds no frame to the stack, so warnings still point at the caller's line.
    """
    @functools.wraps(function)
    def guarded(*args, **kwargs):
        try:
            return function(*args, **kwargs)
        except Exception as error:
            clear = _errors.as_out_of_memory(error)
            if clear is None or clear is error:
                raise
            raise clear from error

    return guarded


cdef void *address(array, Py_ssize_t itemsize, int64_t size, int flags=0) except? NULL:
    """Where a contiguous array of at least `size` items starts; NULL for None. The caller keeps it alive."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | flags)
    cdef void *start = view.buf
    cdef bint fits = view.itemsize == itemsize and view.len >= size * itemsize
    PyBuffer_Release(&view)
    if not fits:
        raise ValueError("an array has the wrong type or size for the kernel")
    return start


cdef const double *doubles(array, int64_t size) except? NULL:
    return <const double *>address(array, 8, size)


cdef const int32_t *ints(array, int64_t size) except? NULL:
    return <const int32_t *>address(array, 4, size)


cdef double *output(array, int64_t size) except? NULL:
    return <double *>address(array, 8, size, PyBUF_WRITABLE)


cdef int interrupted(void *context) noexcept with gil:
    return check_signals()


cdef hf_run make_run(int threads) except *:
    cdef hf_run run
    run.threads = threads
    run.interrupted = NULL
    run.context = NULL
    if threading.current_thread() is threading.main_thread():
        run.interrupted = interrupted
    return run


cdef int check(hf_status status) except -1:
    if status == HF_INTERRUPTED:
        return -1  # the signal handler's exception is already set
    if status == HF_NO_MEMORY:
        raise MemoryError("the kernel could not allocate its working memory")
    if status == HF_BAD_KERNEL:
        raise _errors.OutOfRange("The model's structural parameters are outside the range that its kernel can compute.")
    return 0


cdef int read_kernel(hf_kernel *out, kernel) except -1:
    out.kind = kernel.kind
    out.n_alternatives = kernel.n_alternatives
    out.n_structural = kernel.n_structural
    out.n_structure = kernel.structure.size
    out.structure = ints(kernel.structure, out.n_structure)
    out.n_constants = kernel.constants.size
    out.constants = doubles(kernel.constants, out.n_constants)
    return 0


cdef int read_terms(hf_terms *out, terms) except -1:
    out.n_coefficients = len(terms.first) - 2
    out.first = ints(terms.first, out.n_coefficients + 2)
    out.terms = <const hf_term *>address(terms.terms, sizeof(hf_term), out.first[out.n_coefficients + 1])
    return 0


cdef int read_composites(hf_composites *out, composites) except -1:
    out.n_coefficients, out.n_plain = composites.n_coefficients, composites.n_plain
    read_terms(&out.traits, composites.traits)
    out.n_lookups, out.most_entries = len(composites.lookups), composites.most_entries
    out.lookups = <const hf_lookup *>address(composites.lookups, sizeof(hf_lookup), out.n_lookups)
    out.first_entry = ints(composites.first_entry, 1)
    out.entries = <const hf_entry *>address(
        composites.entries, sizeof(hf_entry), out.first_entry[len(composites.first_entry) - 1]
    )
    return 0


cdef int read_program(hf_program *out, program) except -1:
    out.n_columns, out.first_slope, out.n_second = program.n_columns, program.first_slope, len(program.second)
    out.end[0], out.end[1], out.end[2] = program.ends
    out.instructions = <const hf_instruction *>address(program.instructions, sizeof(hf_instruction), out.end[2])
    out.second = <const hf_second_term *>address(program.second, sizeof(hf_second_term), out.n_second)
    return 0


cdef int read_block(hf_block *out, block, bint needs_choices, bint takes_composites=True) except -1:
    memset(out, 0, sizeof(hf_block))
    read_kernel(&out.kernel, block.kernel)
    read_terms(&out.terms, block.terms)
    if needs_choices and (block.chosen is None or block.weight is None):
        raise ValueError("this pass needs choices")
    out.scaled, out.corrections = block.scaled, -1 if block.corrections is None else block.corrections
    if block.program is not None:
        read_program(&out.program, block.program)
    out.n_tiles, out.storage.n_stored = block.x.shape[:2]
    out.n_columns = out.storage.n_stored
    out.n_slots = 1 if block.chosen is None else block.chosen.shape[1]
    out.x = doubles(block.x, out.n_tiles * out.n_columns * 8)
    out.available = <const uint8_t *>address(block.available, 1, out.n_tiles * out.kernel.n_alternatives)
    out.chosen = ints(block.chosen, out.n_tiles * out.n_slots * 8)
    out.weight = doubles(block.weight, out.n_tiles * out.n_slots * 8)
    if (storage := block.storage) is not None:
        out.n_columns, out.storage.n_recipes = storage.n_columns, len(storage.recipes)
        out.storage.recipes = <const hf_recipe *>address(storage.recipes, sizeof(hf_recipe), out.storage.n_recipes)
        out.storage.matrices = doubles(storage.matrices, 0)
    if block.composites is not None:
        if not takes_composites:
            raise ValueError("this pass takes no composites")
        read_composites(&out.composites, block.composites)
    return 0


cdef int read_tally(hf_tally *out, hf_block *tangent, tally, block, bint takes_composites) except -1:
    out.logsums, out.order, out.n_groups, out.n_changes = tally.logsums, tally.order, tally.n_groups, tally.n_changes
    out.n_weights, out.n_cases = tally.weight.shape
    if out.n_cases != block.n_tiles * 8 or (tally.tangent is not None and tally.tangent.n_tiles != block.n_tiles):
        raise ValueError("a tally is for other cases than its block")
    out.group, out.weight = ints(tally.group, out.n_cases), doubles(tally.weight, out.n_weights * out.n_cases)
    out.n_alternatives, out.codes = tally.n_alternatives, -1 if block.codes is None else block.codes
    out.change_of = ints(tally.change_of, out.n_alternatives)
    out.tangent = NULL
    if tally.tangent is not None:
        read_block(tangent, tally.tangent, False, takes_composites)
        out.tangent = tangent
    return 0


cdef int read_draws(hf_draws *out, draws, int64_t n_people) except -1:
    out.source, out.n_dimensions, out.n_draws = draws.source, len(draws.distribution), draws.n_draws
    out.stride = (out.n_draws + 7) // 8 * 8 if draws.points is None else draws.points.shape[draws.points.ndim - 1]
    out.distribution = ints(draws.distribution, out.n_dimensions)
    out.points = doubles(draws.points, out.n_dimensions * out.n_draws)
    out.key = <const uint64_t *>address(draws.key, 8, n_people)
    out.width = draws.width
    return 0


cdef int read_mixture(hf_mixture *out, mixture, tastes, bint needs_choices) except -1:
    memset(out, 0, sizeof(hf_mixture))
    read_block(&out.tasks, mixture.tasks, needs_choices, False)
    out.n_people = len(mixture.first_task) - 1
    out.most_tasks = mixture.most_tasks
    out.first_task = <const int64_t *>address(mixture.first_task, 8, out.n_people + 1)
    out.person_weight = doubles(mixture.person_weight, out.n_people)
    cdef int64_t n = out.tasks.terms.n_coefficients
    out.n_loadings = len(tastes.loaded)
    out.loaded = ints(tastes.loaded, out.n_loadings)
    out.dimension = ints(tastes.dimension, out.n_loadings)
    out.sign, out.hinge = ints(tastes.sign, n), doubles(tastes.hinge, n)
    out.means, out.loadings = doubles(tastes.means, n + 1), doubles(tastes.loadings, out.n_loadings)
    out.anchor_means = doubles(tastes.anchor_means, n + 1)
    out.anchor_loadings = doubles(tastes.anchor_loadings, out.n_loadings)
    read_draws(&out.draws, mixture.draws, out.n_people)
    if out.draws.width > 0:
        if not needs_choices:
            raise ValueError("adaptive draws need choices")
        read_draws(&out.trial, mixture.trial, out.n_people)
    return 0


cdef tuple unpack_sums(const double[::1] sums, Py_ssize_t n, int order):
    cdef double[:, ::1] full
    cdef Py_ssize_t row, column, at = 1 + n
    gradient = np.array(sums[1:1 + n]) if order > 0 else None
    hessian = None
    if order > 1:
        full = hessian = np.empty((n, n))
        for row in range(n):
            for column in range(row + 1):
                full[row, column] = full[column, row] = sums[at]
                at += 1
    return sums[0], gradient, hessian


def pack(list sources, available, rows, x, available_bits, int64_t n_cases, int n_alternatives, int threads):
    cdef hf_pack_job job
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    cdef const double[:, :] values
    cdef double finite
    cdef int64_t n_tiles = (n_cases + 7) // 8
    cdef hf_source *source
    job.n_cases, job.n_alternatives, job.n_stored, job.n_sources = n_cases, n_alternatives, x.shape[1], len(sources)
    job.available = <const uint8_t *>address(available, 1, n_cases * n_alternatives)
    job.available_bits = <uint8_t *>address(available_bits, 1, n_tiles * n_alternatives, PyBUF_WRITABLE)
    job.rows = <const int64_t *>address(rows, 8, n_cases * n_alternatives)
    job.x = output(x, n_tiles * job.n_stored * 8)
    job.sources = source = <hf_source *>PyMem_Malloc((len(sources) + 1) * sizeof(hf_source))
    if source == NULL:
        raise MemoryError
    try:
        for array, mode, first, count, kind, start, bias in sources:
            source.by_row = array.ndim == 1
            values = array[:, None] if source.by_row else array
            fits = rows is not None if source.by_row else values.shape[0] == n_cases and values.shape[1] >= first + count
            if not fits or start + count * 8 * (8, 4, 4, 2, 1)[kind] > job.n_stored * 64:
                raise ValueError("a variable has the wrong shape for the block")
            source.values = &values[0, 0]
            source.case_stride, source.alternative_stride = values.strides[0] // 8, values.strides[1] // 8
            source.mode, source.first, source.count = mode, first, count
            source.type, source.start, source.bias = kind, start, bias
            source += 1
        with nogil:
            status = hf_pack(&job, &run, &finite)
    finally:
        PyMem_Free(<void *>job.sources)
    check(status)
    return finite == 0


def single(block, coefficients, int order, int threads, int64_t step=1, each=None, int matrix=0):
    cdef hf_single_job job
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    read_block(&job.block, block, True)
    cdef int64_t n = hf_count_coefficients(&job.block)
    job.coefficients, job.order, job.matrix, job.step = doubles(coefficients, n + 1), order, matrix, step
    job.each = output(each, hf_sums_size(n, order) * job.block.n_slots * job.block.n_tiles * 8)
    cdef double[::1] sums = np.empty(hf_sums_size(n, order))
    with nogil:
        status = hf_active_build().single(&job, &run, &sums[0])
    check(status)
    return unpack_sums(sums, n, order)


def predict(block, coefficients, probability, utility, logsum, int threads):
    cdef hf_predict_job job
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    read_block(&job.block, block, False)
    job.coefficients = doubles(coefficients, hf_count_coefficients(&job.block) + 1)
    cdef int64_t size = job.block.n_tiles * 8 * job.block.kernel.n_alternatives
    job.out.probability, job.out.utility = output(probability, size), output(utility, size)
    job.out.logsum = output(logsum, job.block.n_tiles * 8)
    with nogil:
        status = hf_active_build().predict(&job, &run)
    check(status)


def totals(block, coefficients, tally, int threads):
    cdef hf_totals_job job
    cdef hf_block tangent
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    read_block(&job.block, block, False)
    read_tally(&job.tally, &tangent, tally, block, True)
    cdef int64_t n = hf_count_coefficients(&job.block)
    job.coefficients = doubles(coefficients, n + 1)
    sums = np.empty(hf_tally_size(&job.tally, n))
    cdef double *out = output(sums, 0)
    with nogil:
        status = hf_active_build().totals(&job, &run, out)
    check(status)
    return sums


def columns(block, int first, int count):
    cdef hf_block read
    read_block(&read, block, False)
    if first < 0 or first + count > read.n_columns:
        raise ValueError("the block has no such columns")
    values = np.empty((count, read.n_tiles * 8))
    check(hf_active_build().columns(&read, first, count, output(values, 0)))
    return values


def classes(tasks, membership, first_tile, coefficients, membership_coefficients, int order, bint observed,
            int threads, int64_t step=1, each=None, posterior=None):
    cdef hf_classes_job job
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    read_block(&job.tasks, tasks, True, False)
    read_block(&job.membership, membership, True, False)
    if job.membership.storage.n_recipes or job.membership.program.n_columns:
        raise ValueError("membership takes no recipes, and no program")
    cdef int64_t n_classes = job.membership.kernel.n_alternatives, n_lanes = job.membership.n_tiles * 8
    cdef int64_t n = n_classes * job.tasks.terms.n_coefficients + job.membership.terms.n_coefficients
    job.first_tile = <const int64_t *>address(first_tile, 8, job.membership.n_tiles + 1)
    job.coefficients = doubles(coefficients, n_classes * (job.tasks.terms.n_coefficients + 1))
    job.membership_coefficients = doubles(membership_coefficients, job.membership.terms.n_coefficients + 1)
    job.order, job.observed, job.step = order, observed, step
    job.each = output(each, hf_sums_size(n, order) * n_lanes)
    job.posterior = output(posterior, n_classes * n_lanes)
    cdef double[::1] sums = np.empty(hf_sums_size(n, order))
    with nogil:
        status = hf_active_build().classes(&job, &run, &sums[0])
    check(status)
    return unpack_sums(sums, n, order)


def mixed(mixture, tastes, int order, int threads, int64_t step=1, each=None):
    cdef hf_mixed_job job
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    read_mixture(&job.mixture, mixture, tastes, True)
    cdef int64_t n = job.mixture.tasks.terms.n_coefficients + job.mixture.n_loadings
    job.order, job.step = order, step
    job.each = output(each, hf_sums_size(n, order) * job.mixture.n_people)
    cdef double[::1] sums = np.empty(hf_sums_size(n, order))
    with nogil:
        status = hf_active_build().mixed(&job, &run, &sums[0])
    check(status)
    return unpack_sums(sums, n, order)


def mixed_predict(mixture, tastes, evidence, source, int threads, probability=None, logsum=None, moments=None,
                  tally=None):
    cdef hf_mixed_predict_job job
    cdef hf_mixture choices
    cdef hf_tally read
    cdef hf_block tangent
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    read_mixture(&job.mixture, mixture, tastes, False)
    job.evidence, job.source = NULL, <const int64_t *>address(source, 8, job.mixture.n_people)
    if evidence is not None:
        read_mixture(&choices, evidence, tastes, True)
        job.evidence = &choices
    last = job.mixture.n_people - 1 if source is None else source.max(initial=-1)
    if last >= (job.mixture.n_people if evidence is None else choices.n_people):
        raise ValueError("a person has no draws")
    cdef int64_t n_cases = job.mixture.first_task[job.mixture.n_people], n = job.mixture.tasks.terms.n_coefficients
    job.tally, job.out.utility = NULL, NULL
    job.out.probability = output(probability, n_cases * job.mixture.tasks.kernel.n_alternatives)
    job.out.logsum = output(logsum, n_cases)
    job.moments = output(moments, job.mixture.n_people * n * 2)
    sums = None
    if tally is not None:
        read_tally(&read, &tangent, tally, mixture.tasks, False)
        job.tally = &read
        sums = np.empty(hf_tally_size(&read, n + job.mixture.n_loadings))
    cdef double *out = output(sums, 0)
    with nogil:
        status = hf_active_build().mixed_predict(&job, &run, out)
    check(status)
    return sums


def arrays(kernel, utility, available, structural, int threads, log_probability=None, logsum=None, chosen=None,
           value=None, gradient=None, hessian=None):
    cdef hf_arrays_job job
    cdef hf_run run = make_run(threads)
    cdef hf_status status
    read_kernel(&job.kernel, kernel)
    job.n_cases = len(utility)
    cdef int64_t size = job.n_cases * job.kernel.n_alternatives
    cdef int64_t n = job.kernel.n_alternatives + job.kernel.n_structural
    job.utility, job.available = doubles(utility, size), <const uint8_t *>address(available, 1, size)
    job.structural_stride = job.kernel.n_structural if structural.ndim == 2 else 0
    job.structural = doubles(structural, job.kernel.n_structural * (job.n_cases if structural.ndim == 2 else 1))
    job.log_probability, job.logsum = output(log_probability, size), output(logsum, job.n_cases)
    job.chosen, job.value = ints(chosen, job.n_cases), output(value, job.n_cases)
    job.gradient, job.hessian = output(gradient, job.n_cases * n), output(hessian, job.n_cases * n * n)
    with nogil:
        status = hf_active_build().arrays(&job, &run)
    check(status)


def elementwise(str function, const double[::1] x):
    cdef int which = ("exp", "log", "normal_quantile").index(function)
    result = np.empty(len(x))
    hf_active_build().elementwise(which, len(x), &x[0], output(result, len(x)))
    return result


def solve_small(const double[:, :] matrix, const double[:] vector, double ridge):
    """By Cholesky's method, with `ridge` added to the diagonal; None unless that is positive definite."""
    cdef Py_ssize_t n = vector.shape[0], i, j, k
    if matrix.shape[0] != n or matrix.shape[1] != n:
        raise ValueError("the matrix does not match the vector")
    cdef double[:, ::1] upper = np.empty((n + 1, n + 1))  # the last column holds the vector
    cdef double *row
    cdef double *above
    cdef double factor
    for i in range(n):
        row = &upper[i, 0]
        for j in range(i, n):
            row[j] = matrix[i, j]
        row[i] += ridge
        row[n] = vector[i]
        for k in range(i):
            above = &upper[k, 0]
            factor = above[i]
            for j in range(i, n + 1):
                row[j] -= factor * above[j]
        if not row[i] > 0:
            return None
        factor = 1 / sqrt(row[i])
        for j in range(i, n + 1):
            row[j] *= factor
    result = np.empty(n)
    cdef double[::1] solution = result
    for i in reversed(range(n)):
        factor = upper[i, n]
        for j in range(i + 1, n):
            factor -= upper[i, j] * solution[j]
        solution[i] = factor / upper[i, i]
    return result
