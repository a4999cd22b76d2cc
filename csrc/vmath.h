/* Vector exp, log and normal quantile. libm's do not vectorise without -ffast-math.
   The polynomials are Chebyshev interpolants (mpmath.chebyfit), highest power first. */
#ifndef HF_VMATH_H
#define HF_VMATH_H

#define LN2_HIGH 0x1.62e42fee00000p-1 /* 32 bits, so that its product with an exponent is exact */
#define LN2_LOW 0x1.a39ef35793c76p-33
#define LENGTH(array) ((int)(sizeof(array) / sizeof *(array)))

#if defined(__clang__)
#define UNROLLED_FOR _Pragma("unroll") for
#elif defined(__GNUC__)
#define UNROLLED_FOR _Pragma("GCC unroll 32") for
#else
#define UNROLLED_FOR for
#endif

/* A polynomial is one long chain of dependent steps. The functions named _each work on up to GROUP vectors
   in step, which keeps the processor busy meanwhile. Their `count` must be a constant. */
enum { GROUP = 4 };

INLINE void v_polynomial_each(int count, const vd *x, const double *coefficients, int n, vd *sum) {
    UNROLLED_FOR(int b = 0; b < count; b++) sum[b] = v_set(coefficients[0]);
    UNROLLED_FOR(int i = 1; i < n; i++)
        UNROLLED_FOR(int b = 0; b < count; b++) sum[b] = sum[b] * x[b] + coefficients[i];
}

INLINE vd v_polynomial(vd x, const double *coefficients, int n) {
    vd sum;
    v_polynomial_each(1, &x, coefficients, n, &sum);
    return sum;
}

/* Within 1.5 ULP. Gives 0 below -708 and infinity above 709.4, a little early at both ends. NaN stays NaN. */
INLINE void v_exp_each(int count, vd *x) {
    // clang-format off
    static const double series[] = {
        2.510038549551032e-08, 2.7620088445409746e-07, 2.7557268459997064e-06, 2.4801521295954376e-05,
        0.00019841269863053618, 0.0013888888917213717, 0.008333333333330062, 0.04166666666662413,
        0.16666666666666669, 0.5000000000000001, 1.0, 1.0};
    // clang-format on
    const double rounder = 0x1.8p52 + 1023; /* leaves the biased exponent in the low bits */
    vd shifted[GROUP], r[GROUP], sum[GROUP];
    UNROLLED_FOR(int b = 0; b < count; b++) {
        const vd clamped = v_min(v_set(709.5), x[b]);
        shifted[b] = clamped * 0x1.71547652b82fep+0 + rounder;
        const vd k = shifted[b] - rounder;
        r[b] = clamped - k * LN2_HIGH - k * LN2_LOW;
    }
    v_polynomial_each(count, r, series, LENGTH(series), sum);
    UNROLLED_FOR(int b = 0; b < count; b++)
        x[b] = v_keep(m_not(v_less(x[b], v_set(-708))), sum[b] * v_from_bits(v_bits(shifted[b]) << 52));
}

INLINE vd v_exp(vd x) {
    v_exp_each(1, &x);
    return x;
}

/* v_log for a positive, finite, normal x. */
INLINE void v_log_positive_each(int count, vd *x) {
    static const double series[] = {0.14616585424888623, 0.15331710618210773, 0.18182889455674947, 0.22222211130259878,
                                    0.2857142862600327,  0.39999999999899444, 0.666666666666667};
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd, mantissa = 0x000fffffffffffff;
    /* x = 2^k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2); log(1 + f) = 2 atanh(s). */
    vd k[GROUP], f[GROUP], s[GROUP], z[GROUP], sum[GROUP];
    UNROLLED_FOR(int b = 0; b < count; b++) {
        const vu bits = v_bits(x[b]) + (one - root_half);
        k[b] = v_from_bits(bits >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
        f[b] = v_from_bits((bits & mantissa) + root_half) - 1.0;
        s[b] = f[b] / (2.0 + f[b]);
    }
    UNROLLED_FOR(int b = 0; b < count; b++) z[b] = s[b] * s[b];
    v_polynomial_each(count, z, series, LENGTH(series), sum);
    UNROLLED_FOR(int b = 0; b < count; b++)
        x[b] = k[b] * LN2_HIGH + (f[b] - (s[b] * (f[b] - z[b] * sum[b]) - k[b] * LN2_LOW));
}

INLINE vd v_log_positive(vd x) {
    v_log_positive_each(1, &x);
    return x;
}

/* Within 1.5 ULP. Subnormal numbers count as 0, which gives -infinity. */
INLINE vd v_log(vd x) {
    const vd finite = v_select(v_less(x, v_set(DBL_MIN)), v_set(-INFINITY), v_log_positive(x));
    return v_select(v_less(x, v_zero()), v_set(NAN), v_select(v_less(x, v_set(INFINITY)), finite, x));
}

/* Within 1e-12, for u between 2^-53 and 1 - 2^-53. The quantile over 2u - 1 is smooth in w = -log(4u(1 - u)). */
INLINE void v_normal_quantile_each(int count, vd *u) {
    static const double centre[] = {7.011011057326516e-16,   2.166995389803687e-15,  -7.808019317878194e-14,
                                    1.1019581221218077e-13,  3.837849643225659e-12,  -2.537216507894878e-11,
                                    -4.452919309454192e-11,  1.5753257849031954e-09, -7.73153372457626e-09,
                                    -3.351436229430269e-08,  6.363751472340634e-07,  -2.472025109420688e-06,
                                    -1.7983737084924184e-05, 0.00027585835037166357, -0.001182539609602834,
                                    -0.008114948645525307,   0.3417169946534783,     2.296035124624615};
    static const double tail[] = {
        4.7939277842832837e-14, -2.1123121970508965e-13, -4.295625419206901e-13, 3.767589078601821e-12,
        -5.917560032299535e-12, -4.212682897807799e-12,  4.867453325046249e-11,  -2.36544383791519e-10,
        6.51927007431815e-10,   -3.3635022724517167e-10, -4.33314169256884e-09,  1.9121260118443035e-08,
        -4.263349984033395e-08, 3.6078997207586623e-08,  1.3193797966126637e-07, -7.285705715898819e-07,
        2.10742279481001e-06,   -4.541286306459663e-06,  8.212718603447603e-06,  -1.4421653509409759e-05,
        3.108459514669466e-05,  -9.110328958456302e-05,  0.00030006318555854573, -0.0008596919777262273,
        0.0010079806779154576,  1.4283249772636497,      5.787277866012329};
    vd w[GROUP], centred[GROUP], ratio[GROUP];
    UNROLLED_FOR(int b = 0; b < count; b++) w[b] = 4.0 * u[b] * (1.0 - u[b]);
    v_log_positive_each(count, w);
    UNROLLED_FOR(int b = 0; b < count; b++) centred[b] = -3.0 - w[b], w[b] = -w[b];
    /* The odd and the even powers make two chains of half the length. */
    vd square[GROUP], odd[GROUP];
    UNROLLED_FOR(int b = 0; b < count; b++)
        square[b] = centred[b] * centred[b], odd[b] = v_set(centre[0]), ratio[b] = v_set(centre[1]);
    UNROLLED_FOR(int i = 2; i < LENGTH(centre); i += 2)
        UNROLLED_FOR(int b = 0; b < count; b++)
            odd[b] = odd[b] * square[b] + centre[i], ratio[b] = ratio[b] * square[b] + centre[i + 1];
    UNROLLED_FOR(int b = 0; b < count; b++) ratio[b] += odd[b] * centred[b];
    UNROLLED_FOR(int b = 0; b < count; b++) {
        const vm far = v_less(v_set(6), w[b]);
        if (m_any(far))
            ratio[b] = v_select(far, v_polynomial(v_sqrt(v_abs(w[b])) - 4.25, tail, LENGTH(tail)), ratio[b]);
        u[b] = (2.0 * u[b] - 1.0) * ratio[b];
    }
}

INLINE vd v_normal_quantile(vd u) {
    v_normal_quantile_each(1, &u);
    return u;
}

#endif
