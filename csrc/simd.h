/* A thin layer over the instruction set. `vd` holds LANES doubles, `vu` their bits, `vm` a truth value for
   each. Arithmetic uses C's own operators. Compilers without GCC's vector types get one lane. */
#ifndef HF_SIMD_H
#define HF_SIMD_H

#if defined(HF_AVX512)
#define LANES 8
#elif defined(HF_AVX2)
#define LANES 4
#elif defined(__GNUC__) && !defined(HF_SCALAR)
#define LANES 2
#else
#define LANES 1
#endif

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline, unused))
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#else
#define INLINE static inline
#define PREFETCH(address) ((void)(address))
#endif

#if LANES > 1
typedef double vd __attribute__((vector_size(8 * LANES)));
typedef uint64_t vu __attribute__((vector_size(8 * LANES)));
#else
typedef double vd;
typedef uint64_t vu;
#endif

INLINE vd v_load(const double *from) {
    vd x;
    memcpy(&x, from, sizeof x);
    return x;
}
INLINE void v_store(double *to, vd x) { memcpy(to, &x, sizeof x); }
INLINE vu v_bits(vd x) {
    vu bits;
    memcpy(&bits, &x, sizeof x);
    return bits;
}
INLINE vd v_from_bits(vu bits) {
    vd x;
    memcpy(&x, &bits, sizeof x);
    return x;
}
INLINE vd v_zero(void) {
    const vd zero = {0};
    return zero;
}
INLINE vd v_set(double x) { return x - v_zero(); } /* x - 0 is x exactly, so it costs nothing */

/* v_max and v_min return their second argument if either is NaN. */
#if defined(HF_AVX512)

typedef __mmask8 vm;
INLINE vm v_less(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ); }
INLINE vm v_equal(vd a, vd b) { return _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ); }
INLINE vd v_select(vm mask, vd yes, vd no) { return _mm512_mask_blend_pd(mask, no, yes); }
INLINE vd v_keep(vm mask, vd x) { return _mm512_maskz_mov_pd(mask, x); }
INLINE vd v_max(vd a, vd b) { return _mm512_max_pd(a, b); }
INLINE vd v_min(vd a, vd b) { return _mm512_min_pd(a, b); }
INLINE vd v_sqrt(vd x) { return _mm512_sqrt_pd(x); }
INLINE vd v_load_ints(const int32_t *from) { return _mm512_cvtepi32_pd(_mm256_loadu_si256((const void *)from)); }
INLINE vm m_from_bits(unsigned bits) { return (vm)bits; }
INLINE int m_any(vm mask) { return mask != 0; }

#elif defined(HF_AVX2)

typedef vu vm;
INLINE vm v_less(vd a, vd b) { return (vm)_mm256_cmp_pd(a, b, _CMP_LT_OQ); }
INLINE vm v_equal(vd a, vd b) { return (vm)_mm256_cmp_pd(a, b, _CMP_EQ_OQ); }
INLINE vd v_select(vm mask, vd yes, vd no) { return _mm256_blendv_pd(no, yes, (vd)mask); }
INLINE vd v_keep(vm mask, vd x) { return _mm256_and_pd((vd)mask, x); }
INLINE vd v_max(vd a, vd b) { return _mm256_max_pd(a, b); }
INLINE vd v_min(vd a, vd b) { return _mm256_min_pd(a, b); }
INLINE vd v_sqrt(vd x) { return _mm256_sqrt_pd(x); }
INLINE vd v_load_ints(const int32_t *from) { return _mm256_cvtepi32_pd(_mm_loadu_si128((const void *)from)); }
INLINE vm m_from_bits(unsigned bits) {
    const vu each = {1, 2, 4, 8};
    return (vm)((each & bits) == each);
}
INLINE int m_any(vm mask) { return _mm256_movemask_pd((vd)mask); }

#else

typedef vu vm;
#if LANES == 2
INLINE vm v_less(vd a, vd b) { return (vm)(a < b); }
INLINE vm v_equal(vd a, vd b) { return (vm)(a == b); }
INLINE vd v_sqrt(vd x) { return (vd){sqrt(x[0]), sqrt(x[1])}; }
INLINE vd v_load_ints(const int32_t *from) { return (vd){from[0], from[1]}; }
INLINE vm m_from_bits(unsigned bits) { return -(vm){bits & 1, bits >> 1 & 1}; }
INLINE int m_any(vm mask) { return (mask[0] | mask[1]) != 0; }
#else
INLINE vm v_less(vd a, vd b) { return a < b ? UINT64_MAX : 0; }
INLINE vm v_equal(vd a, vd b) { return a == b ? UINT64_MAX : 0; }
INLINE vd v_sqrt(vd x) { return sqrt(x); }
INLINE vd v_load_ints(const int32_t *from) { return *from; }
INLINE vm m_from_bits(unsigned bits) { return bits & 1 ? UINT64_MAX : 0; }
INLINE int m_any(vm mask) { return mask != 0; }
#endif
INLINE vd v_select(vm mask, vd yes, vd no) { return v_from_bits((v_bits(yes) & mask) | (v_bits(no) & ~mask)); }
INLINE vd v_keep(vm mask, vd x) { return v_from_bits(v_bits(x) & mask); }
INLINE vd v_max(vd a, vd b) { return v_select(v_less(b, a), a, b); }
INLINE vd v_min(vd a, vd b) { return v_select(v_less(a, b), a, b); }

#endif

INLINE vm m_not(vm mask) { return (vm)~mask; }
INLINE vm m_and(vm a, vm b) { return (vm)(a & b); }
INLINE vm m_or(vm a, vm b) { return (vm)(a | b); }
INLINE vd v_abs(vd x) { return v_from_bits(v_bits(x) & (UINT64_MAX >> 1)); }

INLINE double v_lane(vd x, int lane) {
    double lanes[LANES];
    v_store(lanes, x);
    return lanes[lane];
}

/* Adds the upper half to the lower, and so on. */
INLINE double v_sum(vd x) {
#if LANES > 2
#if LANES == 8
    const __m256d four = _mm512_castpd512_pd256(x) + _mm512_extractf64x4_pd(x, 1);
#else
    const __m256d four = x;
#endif
    const __m128d two = _mm256_castpd256_pd128(four) + _mm256_extractf128_pd(four, 1);
    return two[0] + two[1];
#elif LANES == 2
    return x[0] + x[1];
#else
    return x;
#endif
}

/* Exchanges the rows and the lanes of LANES vectors. */
INLINE void v_transpose(vd *x) {
#if LANES == 8
    vd pairs[8], quads[8];
    for (int i = 0; i < 8; i += 2)
        pairs[i] = _mm512_unpacklo_pd(x[i], x[i + 1]), pairs[i + 1] = _mm512_unpackhi_pd(x[i], x[i + 1]);
    for (int i = 0; i < 8; i += 1 + 2 * (i % 2)) {
        quads[i] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0x88);
        quads[i + 2] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0xdd);
    }
    for (int i = 0; i < 4; i++) {
        x[i] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0x88);
        x[i + 4] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0xdd);
    }
#elif LANES == 4
    const vd pairs[4] = {_mm256_unpacklo_pd(x[0], x[1]), _mm256_unpackhi_pd(x[0], x[1]), _mm256_unpacklo_pd(x[2], x[3]),
                         _mm256_unpackhi_pd(x[2], x[3])};
    for (int i = 0; i < 2; i++) {
        x[i] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x20);
        x[i + 2] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x31);
    }
#elif LANES == 2
    const vd first = x[0], second = x[1];
    x[0] = (vd){first[0], second[0]}, x[1] = (vd){first[1], second[1]};
#else
    (void)x;
#endif
}

INLINE double v_largest(vd x) {
    double lanes[LANES];
    v_store(lanes, x);
    for (int lane = 1; lane < LANES; lane++) lanes[0] = lanes[lane] > lanes[0] ? lanes[lane] : lanes[0];
    return lanes[0];
}

INLINE void v_clear(vd *x, int64_t n) { memset(x, 0, (size_t)n * sizeof *x); }
INLINE vd *take_vectors(hf_arena *arena, int64_t n) { return hf_take(arena, (size_t)n, sizeof(vd)); }

#endif
