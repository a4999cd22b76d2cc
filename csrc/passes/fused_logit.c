/* Logit under draws, on differences from the chosen alternative. That saves an exp for each task, and a product
   of denominators replaces the tasks' logs. For few coefficients, n is a constant and the sums stay in registers. */

enum { MOST_UNROLLED = 8 };

#ifdef __GNUC__
#define UNROLL _Pragma("GCC unroll 8")
#else
#define UNROLL
#endif

/* Leaves each row's probability in `odds`, and returns the log-likelihood. */
INLINE vd fused_probabilities(person *p, const int n) {
    const vd *restrict coefficient = p->chain->coefficient;
    const double *restrict row = p->rows;
    vd *restrict odds = p->odds;
    vd largest = v_zero(), value = v_zero(), product = v_set(1);
    for (int64_t r = 0; r < p->total_rows; r++, row += n + 1) {
        vd difference = coefficient[n] * row[n];
        UNROLL for (int k = 0; k < n; k++) difference += coefficient[k] * row[k];
        largest = v_max(largest, difference);
        odds[r] = difference;
    }
    /* Up to e^150 the odds need no shift, and three denominators multiply without overflow. */
    const int shift = m_any(v_less(v_set(150), largest));
    if (!shift)
        for (int64_t r = 0; r < p->total_rows; r++) odds[r] = v_exp(odds[r]);
    for (int64_t t = 0; t < p->n_tasks; odds += p->n_rows[t++]) {
        const int n_rows = p->n_rows[t];
        vd total = v_set(1);
        if (shift) {
            vd top = v_zero();
            for (int r = 0; r < n_rows; r++) top = v_max(top, odds[r]);
            for (int r = 0; r < n_rows; r++) odds[r] = v_exp(odds[r] - top);
            total = v_exp(-top);
            value -= p->count[t] * top;
        }
        for (int r = 0; r < n_rows; r++) total += odds[r];
        const vd inverse = 1.0 / total;
        for (int r = 0; r < n_rows; r++) odds[r] *= inverse;
        if (p->count[t] != 1) {
            value -= p->count[t] * v_log(total);
            continue;
        }
        product *= total;
        if (m_any(v_less(v_set(1e200), product))) {
            value -= v_log(product);
            product = v_set(1);
        }
    }
    return value - v_log(product);
}

INLINE void fused_gradient(person *p, const int n) {
    const double *restrict row = p->rows;
    const vd *restrict probability = p->odds;
    vd slope[MOST_FUSED_COEFFICIENTS];
    UNROLL for (int k = 0; k < n; k++) slope[k] = v_zero();
    for (int64_t t = 0; t < p->n_tasks; t++)
        for (int r = 0; r < p->n_rows[t]; r++, row += n + 1) {
            const vd weighted = p->count[t] * *probability++;
            UNROLL for (int k = 0; k < n; k++) slope[k] -= weighted * row[k];
        }
    UNROLL for (int k = 0; k < n; k++) p->chain->gradient[k] = slope[k];
}

/* The gradient, and the Hessian: the sum over tasks of mean mean' - sum of p d d'. `h` is room for its triangle. */
INLINE void fused_hessian(person *p, const int n, vd *restrict h) {
    const double *restrict row = p->rows;
    const vd *restrict probability = p->odds;
    vd *restrict gradient = p->chain->gradient;
    vd mean[MOST_FUSED_COEFFICIENTS];
    UNROLL for (int k = 0; k < n; k++) {
        gradient[k] = v_zero();
        UNROLL for (int l = 0; l <= k; l++) h[hf_triangle(k) + l] = v_zero();
    }
    for (int64_t t = 0; t < p->n_tasks; t++) {
        const double count = p->count[t], per_count = 1 / count;
        UNROLL for (int k = 0; k < n; k++) mean[k] = v_zero();
        for (int r = 0; r < p->n_rows[t]; r++, row += n + 1) {
            const vd weighted = count * *probability++;
            UNROLL for (int k = 0; k < n; k++) {
                const vd part = weighted * row[k];
                mean[k] += part;
                UNROLL for (int l = 0; l <= k; l++) h[hf_triangle(k) + l] -= part * row[l];
            }
        }
        UNROLL for (int k = 0; k < n; k++) {
            const vd once = mean[k] * per_count;
            gradient[k] -= mean[k];
            UNROLL for (int l = 0; l <= k; l++) h[hf_triangle(k) + l] += once * mean[l];
        }
    }
    UNROLL for (int k = 0; k < n; k++)
        UNROLL for (int l = 0; l <= k; l++) p->chain->hessian[hessian_at(l, k)] = h[hf_triangle(k) + l];
}

INLINE vd fused_logit_of_size(person *p, const int n, int order, vd *triangle) {
    const vd value = fused_probabilities(p, n);
    if (order == 1) fused_gradient(p, n);
    if (order == 2) fused_hessian(p, n, triangle);
    return value;
}

static vd fused_logit(person *p, int order) {
    vd triangle[MOST_UNROLLED * (MOST_UNROLLED + 1) / 2];
    const int n = p->mixture->tasks.terms.n_coefficients;
    switch (n) {
    case 2: return fused_logit_of_size(p, 2, order, triangle);
    case 3: return fused_logit_of_size(p, 3, order, triangle);
    case 4: return fused_logit_of_size(p, 4, order, triangle);
    case 5: return fused_logit_of_size(p, 5, order, triangle);
    case 6: return fused_logit_of_size(p, 6, order, triangle);
    case 7: return fused_logit_of_size(p, 7, order, triangle);
    case 8: return fused_logit_of_size(p, 8, order, triangle);
    default: return fused_logit_of_size(p, n, order, p->triangle);
    }
}
