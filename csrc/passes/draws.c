/* A person's draws, made as they are needed, so that memory does not grow with people x draws.
   They depend on the person's key and the draw's number alone: not on threads, row order or other people. */

/* The finaliser of SplitMix64 (Steele, Lea and Flood 2014). */
INLINE vu mix_bits(vu z) {
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return z ^ z >> 31;
}

#define GOLDEN_STEP 0x9e3779b97f4a7c15u

INLINE vu spread_bits(uint64_t bits) { return v_bits(v_zero()) + bits; }

INLINE vd lane_numbers(void) {
    static const double numbers[HF_TILE] = {0, 1, 2, 3, 4, 5, 6, 7};
    return v_load(numbers);
}

/* The random bits that set one person's draws apart, for each dimension. */
static void draw_shifts(const hf_draws *draws, int64_t person, vu *shift) {
    for (int d = 0; d < draws->n_dimensions; d++)
        shift[d] = mix_bits(mix_bits(spread_bits(draws->key[person])) + (uint64_t)(d + 1) * GOLDEN_STEP);
}

/* Draws [first, first + LANES) of one dimension, uniform and strictly between 0 and 1. */
INLINE vd uniform_draws(const hf_draws *draws, int d, vu shift, int64_t first) {
    const uint64_t one = 0x3ff0000000000000, mantissa = 0x000fffffffffffff;
    vu bits;
    if (draws->source == HF_HASHED) {
        const vu number = v_bits(lane_numbers() + (0x1p52 + (double)first)) & mantissa;
        bits = mix_bits(shift + (number + 1) * GOLDEN_STEP);
    } else {
        const vu point = v_bits(v_load(draws->points + d * draws->stride + first) + 1.0);
        bits = draws->source == HF_DIGITAL ? point ^ shift : point + shift;
    }
    return v_from_bits((bits & mantissa) | one) - (1 - 0x1p-53);
}

/* Standard normal draws, or uniform or triangular ones on (-1, 1). */
static void standard_draws(const hf_draws *draws, int64_t person, const vu *shift, int64_t first, vd *z) {
    for (int d = 0; d < draws->n_dimensions; d++) {
        if (draws->source == HF_GIVEN) {
            z[d] = v_load(draws->points + ((int64_t)draws->key[person] * draws->n_dimensions + d) * draws->stride + first);
            continue;
        }
        const vd u = uniform_draws(draws, d, shift[d], first);
        if (draws->distribution[d] == HF_NORMAL) {
            z[d] = v_normal_quantile(u);
        } else if (draws->distribution[d] == HF_UNIFORM) {
            z[d] = 2.0 * u - 1.0;
        } else {
            const vd distance = 1.0 - v_sqrt(2.0 * v_min(u, 1.0 - u));
            z[d] = v_select(v_less(u, v_set(0.5)), -distance, distance);
        }
    }
}

/* Which of draws [first, first + LANES) exist. */
INLINE vm live_draws(const hf_draws *draws, int64_t first) {
    return v_less(lane_numbers(), v_set((double)(draws->n_draws - first)));
}

/* The coefficients at standard draws z. */
INLINE void drawn_coefficients(const hf_mixture *mixture, const vd *z, vd *coefficient) {
    const int n = mixture->tasks.terms.n_coefficients;
    for (int k = 0; k <= n; k++) coefficient[k] = v_set(mixture->means[k]);
    for (int l = 0; l < mixture->n_loadings; l++)
        coefficient[mixture->loaded[l]] += mixture->loadings[l] * z[mixture->dimension[l]];
    for (int k = 0; k < n; k++)
        if (mixture->sign[k]) coefficient[k] = (double)mixture->sign[k] * v_exp(coefficient[k]);
}
