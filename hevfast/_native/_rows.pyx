# cython: language_level=3, boundscheck=False, wraparound=False, initializedcheck=False
"""Loops over the rows of long data that NumPy would need several passes, or a hash of each string, for.

The `code_` functions number distinct values in order of first appearance. They return each row's number and
each number's first row, or None if there are more than a few thousand, when a general hash table does better.
"""

from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint64_t, uintptr_t
from libc.math cimport log
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy

import numpy as np

ctypedef fused offset_t:
    int32_t
    int64_t

ctypedef fused code_t:
    int8_t
    int32_t

cdef enum:
    SLOT_BITS = 14
    SLOTS = 1 << SLOT_BITS
    MOST_LABELS = SLOTS >> 2

cdef uint64_t MULTIPLIER = 0x9E3779B97F4A7C15ULL  # of Fibonacci hashing: 2^64 over the golden ratio


def code_objects(array):
    """By identity, so equal objects may get different numbers. `array` is contiguous."""
    cdef const uintptr_t *objects = <const uintptr_t *><uintptr_t>array.ctypes.data
    cdef int32_t[::1] codes = np.empty(len(array), np.int32), slots = np.full(SLOTS, -1, np.int32)
    cdef int64_t[::1] firsts = np.empty(MOST_LABELS, np.int64)
    cdef Py_ssize_t row, count = 0
    cdef uint64_t slot
    for row in range(codes.shape[0]):
        slot = (objects[row] * MULTIPLIER) >> (64 - SLOT_BITS)
        while slots[slot] >= 0 and objects[firsts[slots[slot]]] != objects[row]:
            slot = (slot + 1) & (SLOTS - 1)
        if slots[slot] < 0:
            if count == MOST_LABELS:
                return None
            slots[slot], firsts[count] = count, row
            count += 1
        codes[row] = slots[slot]
    return np.asarray(codes), np.asarray(firsts)[:count]


cdef inline uint64_t head_of(const uint8_t *text, int64_t length, int64_t room, const uint64_t *masks) noexcept nogil:
    """The first eight bytes, padded with zeros. Where the buffer allows, it takes one load and no branch on length."""
    cdef uint64_t word = 0
    if room < 8:
        memcpy(&word, text, length)
        return word
    memcpy(&word, text, 8)
    return word & masks[min(length, 8)]


def code_strings(const offset_t[::1] offsets, const uint8_t[::1] text):
    """Arrow's layout: string i is text[offsets[i] : offsets[i + 1]]."""
    cdef int32_t[::1] codes = np.empty(len(offsets) - 1, np.int32), slots = np.full(SLOTS, -1, np.int32)
    cdef int64_t[::1] firsts = np.empty(MOST_LABELS, np.int64), lengths = np.empty(MOST_LABELS, np.int64)
    cdef uint64_t[::1] heads = np.empty(MOST_LABELS, np.uint64)
    cdef const uint64_t[::1] masks = np.frombuffer(b"".join((b"\xff" * n).ljust(8, b"\0") for n in range(9)), np.uint64)
    cdef const uint8_t *data = &text[0]
    cdef Py_ssize_t row, count = 0
    cdef int64_t start, length, at, size = text.shape[0]
    cdef uint64_t head, mixed, slot
    cdef int32_t code = 0
    with nogil:
        for row in range(codes.shape[0]):
            start, length = offsets[row], offsets[row + 1] - offsets[row]
            head = mixed = head_of(data + start, length, size - start, &masks[0])
            at = 8
            while at < length:
                mixed = (mixed * MULTIPLIER >> 7) ^ head_of(data + start + at, length - at, size - start - at, &masks[0])
                at += 8
            slot = ((mixed ^ mixed >> 32) * MULTIPLIER) >> (64 - SLOT_BITS)
            code = slots[slot]
            while code >= 0 and not (
                heads[code] == head
                and lengths[code] == length
                and (length <= 8 or memcmp(data + offsets[firsts[code]], data + start, length) == 0)
            ):
                slot = (slot + 1) & (SLOTS - 1)
                code = slots[slot]
            if code < 0:
                if count == MOST_LABELS:
                    break
                code = slots[slot] = count
                firsts[count], lengths[count], heads[count] = row, length, head
                count += 1
            codes[row] = code
    return None if code < 0 else (np.asarray(codes), np.asarray(firsts)[:count])


cdef inline uint64_t rotated(uint64_t word, int by) noexcept nogil:
    return word << by | word >> (64 - by)


cdef inline void sip_rounds(uint64_t *v, int count) noexcept nogil:
    for _ in range(count):
        v[0] += v[1]
        v[2] += v[3]
        v[1], v[3] = rotated(v[1], 13) ^ v[0], rotated(v[3], 16) ^ v[2]
        v[0] = rotated(v[0], 32) + v[3]
        v[2] += v[1]
        v[1], v[3] = rotated(v[1], 17) ^ v[2], rotated(v[3], 21) ^ v[0]
        v[2] = rotated(v[2], 32)


cdef uint64_t sip_hash(const uint8_t *text, Py_ssize_t length) noexcept nogil:
    cdef uint64_t low = 0x3736353433323130ULL, high = 0x3635343332313938ULL, word
    cdef uint64_t[4] v = [low ^ 0x736F6D6570736575ULL, high ^ 0x646F72616E646F6DULL,
                          low ^ 0x6C7967656E657261ULL, high ^ 0x7465646279746573ULL]
    cdef Py_ssize_t start, i
    for start in range(0, length + 1, 8):
        word = <uint64_t>length << 56 if length - start < 8 else 0
        for i in range(min(8, length - start)):
            word |= <uint64_t>text[start + i] << 8 * i
        v[3] ^= word
        sip_rounds(v, 2)
        v[0] ^= word
    v[2] ^= 0xFF
    sip_rounds(v, 4)
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def hash_texts(list texts):
    """SipHash-2-4 (Aumasson and Bernstein, 2012) of each text's UTF-8 less trailing NULs, keyed "0123456789123456"."""
    cdef uint64_t[::1] hashes = np.empty(len(texts), np.uint64)
    cdef Py_ssize_t row, length
    cdef const uint8_t *text
    cdef bytes encoded
    for row in range(len(texts)):
        encoded = texts[row].encode("utf-8", "surrogatepass")
        text, length = encoded, len(encoded)
        while length and not text[length - 1]:
            length -= 1
        hashes[row] = sip_hash(text, length)
    return np.asarray(hashes)


def code_dense(const int64_t[::1] keys, int64_t low, int64_t span):
    """Fewer than 2^31 integers from `low` to below `low + span`. There may be any number of distinct ones."""
    cdef int32_t[::1] codes = np.empty(len(keys), np.int32), table = np.zeros(span, np.int32)
    cdef int64_t[::1] firsts = np.empty(min(len(keys), span) + 1, np.int64)
    cdef Py_ssize_t row
    cdef int32_t count = 0, seen, is_new
    with nogil:
        for row in range(keys.shape[0]):  # without branches, which runs of uneven length would defeat
            seen = table[keys[row] - low]
            is_new = seen == 0
            firsts[count] = row
            count += is_new
            seen += count & -is_new
            table[keys[row] - low] = seen
            codes[row] = seen - 1
    return np.asarray(codes), np.asarray(firsts)[:count]


def place_rows(const offset_t[::1] cases, const code_t[::1] alternatives, offset_t[:, ::1] rows):
    """rows[case, alternative] = the row that has that case and alternative."""
    cdef Py_ssize_t row
    with nogil:
        for row in range(cases.shape[0]):
            rows[cases[row], alternatives[row]] = <offset_t>row


def repeats(const int64_t[::1] column, Py_ssize_t stride, uint64_t rise):
    """Whether each row exceeds the one `stride` rows before by `rise`."""
    cdef const uint64_t *values = <const uint64_t *>&column[0]
    cdef Py_ssize_t row, start = stride
    cdef uint64_t mismatches = 0
    with nogil:
        while start < column.shape[0] and not mismatches:
            for row in range(start, min(start + 4096, column.shape[0])):
                mismatches |= values[row] - values[row - stride] - rise
            start += 4096
    return not mismatches


def tidy_choices(const int64_t[::1] marks, Py_ssize_t stride):
    """Where the 1 is in each run of `stride` rows; None unless each run has one, and otherwise zeros."""
    cdef int32_t[::1] chosen = np.empty(len(marks) // stride, np.int32)
    cdef Py_ssize_t case, j
    cdef uint64_t mark, total, position, mismatches = 0
    with nogil:
        for case in range(chosen.shape[0]):
            total = position = 0
            for j in range(stride):
                mark = marks[case * stride + j]
                mismatches |= mark >> 1
                total += mark
                position += total
            mismatches |= total ^ 1
            chosen[case] = <int32_t>(stride - position)
    return None if mismatches else np.asarray(chosen)


def add_by_group(double[:, ::1] totals, const int64_t[:] groups, const double[:, :] values, const double[:] weights):
    """Adds column i of `values`, times its weight, to row `groups[i]`. A weight of 0 silences even an infinite value."""
    cdef Py_ssize_t i, k, n = values.shape[0]
    if n != totals.shape[1] or not groups.shape[0] == weights.shape[0] == values.shape[1]:
        raise ValueError("the arrays do not match")
    with nogil:
        for i in range(groups.shape[0]):
            if weights[i] != 0:
                for k in range(n):
                    totals[groups[i], k] += weights[i] * values[k, i]


cdef int _compare_keys(const void *one, const void *other) noexcept nogil:
    cdef uint64_t a = (<const uint64_t *>one)[0], b = (<const uint64_t *>other)[0]
    return (a > b) - (a < b)


cdef void _sort_keys(uint64_t *keys, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef uint64_t key
    if n > 64:
        qsort(keys, n, sizeof(uint64_t), _compare_keys)
        return
    for i in range(1, n):
        key, j = keys[i], i
        while j and keys[j - 1] > key:
            keys[j] = keys[j - 1]
            j -= 1
        keys[j] = key


def list_rows(const offset_t[::1] cases, const int32_t[::1] alternatives, const int64_t[::1] starts):
    """The rows in order of case and then of alternative; None if two share a cell. `starts` counts them by case."""
    cdef offset_t[::1] rows = np.empty_like(cases)
    cdef int64_t[::1] filled = np.array(starts)
    cdef Py_ssize_t row, case, first, n, i, width = np.diff(starts).max(initial=1)
    cdef uint64_t[::1] keys = np.empty(width, np.uint64)
    cdef offset_t[::1] unsorted = np.empty_like(cases, shape=width)
    cdef bint rises
    for row in range(cases.shape[0]):
        rows[filled[cases[row]]] = row
        filled[cases[row]] += 1
    for case in range(starts.shape[0] - 1):
        first, n, rises = starts[case], starts[case + 1] - starts[case], True
        for i in range(n):
            unsorted[i] = rows[first + i]
            keys[i] = <uint64_t>alternatives[unsorted[i]] << 32 | i
            rises &= i == 0 or keys[i] >> 32 > keys[i - 1] >> 32
        if rises:
            continue
        _sort_keys(&keys[0], n)
        for i in range(n):
            if i and keys[i] >> 32 == keys[i - 1] >> 32:
                return None
            rows[first + i] = unsorted[<uint64_t>keys[i] << 32 >> 32]
    return np.asarray(rows)


def logit_totals(
    const int64_t[::1] starts, const int32_t[::1] alternatives, const double[::1] factors, const double[::1] weights,
    const double[::1] odds,
):
    """Under a logit with these odds times `factors`: the sets' weighted logsum, then each alternative's total."""
    cdef double[::1] totals = np.zeros(1 + odds.shape[0])
    cdef Py_ssize_t one, cell
    cdef double total
    for one in range(weights.shape[0]):
        total = 0
        for cell in range(starts[one], starts[one + 1]):
            total += factors[cell] * odds[alternatives[cell]]
        totals[0] += weights[one] * log(total)
        total = weights[one] / total if total else 0
        for cell in range(starts[one], starts[one + 1]):
            totals[1 + alternatives[cell]] += factors[cell] * odds[alternatives[cell]] * total
    return np.asarray(totals)
