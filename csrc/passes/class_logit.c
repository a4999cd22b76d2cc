/* Logit within classes. Some tasks are first laid out as dense rows, one for each rival of the chosen alternative,
   holding its differences from that. All classes then read the same rows, with their sums in registers. */

enum { LOGIT_TASKS = 8, LOGIT_MOST_ROWS = 64, LOGIT_MOST_COEFFICIENTS = 24, LOGIT_UNROLLED = 8 };

/* A loop over coefficients, unrolled up to LOGIT_UNROLLED times. */
#ifdef __GNUC__
#define LOGIT_FOR _Pragma("GCC unroll 8") for
#else
#define LOGIT_FOR for
#endif

typedef struct {
    int n_rivals, n_tasks, most_tasks;
    vd *dense; /* one task: alternatives x (coefficients, then the offset) */
    vd *rows;  /* tasks x rivals x the same; the offset is -infinity for a rival that is not available */
    vd *odds;  /* tasks x rivals */
    vd *count; /* by task */
    vd *triangle;
} logit_rows;

static int logit_rows_suit(const hf_block *block) {
    const int n = block->terms.n_coefficients, n_alternatives = block->kernel.n_alternatives;
    /* Dense rows lose to the terms' own list where most of their entries would be 0. */
    const int dense = n * (n_alternatives - 1) <= 4 * block->terms.first[n];
    return block->kernel.kind == HF_MNL && !block->scaled && !has_program(block) && n_alternatives > 1 &&
           n_alternatives <= LOGIT_MOST_ROWS && n <= LOGIT_MOST_COEFFICIENTS && dense;
}

static double logit_rows_cost(const hf_block *block, int order) {
    const double n = block->terms.n_coefficients;
    return block->kernel.n_alternatives * (20 + 2 * n + (order > 1 ? n * n / 2 : 0));
}

static void logit_rows_lay_out(logit_rows *l, hf_arena *arena, const hf_block *block) {
    const int n = block->terms.n_coefficients;
    l->n_rivals = block->kernel.n_alternatives - 1;
    l->most_tasks = l->n_rivals * LOGIT_TASKS <= LOGIT_MOST_ROWS ? LOGIT_TASKS : LOGIT_MOST_ROWS / l->n_rivals;
    l->dense = take_vectors(arena, (l->n_rivals + 1) * (n + 1));
    l->rows = take_vectors(arena, l->most_tasks * l->n_rivals * (n + 1));
    l->odds = take_vectors(arena, l->most_tasks * l->n_rivals);
    l->count = take_vectors(arena, l->most_tasks);
    l->triangle = take_vectors(arena, hf_triangle(n));
}

INLINE void logit_rows_fill(logit_rows *l, tile_reader *tiles, int64_t first, int lane, int64_t ahead, const int n) {
    const hf_block *block = tiles->block;
    const int n_rivals = l->n_rivals;
    vd *restrict dense = l->dense, *restrict row = l->rows;
    for (int task = 0; task < l->n_tasks; task++) {
        const int64_t at = (first + task) * HF_TILE + lane;
        const case_vector cases = cases_at(tiles, first + task, lane, ahead);
        const vd chosen = v_load_ints(block->chosen + at);
        l->count[task] = v_load(block->weight + at);
        for (int j = 0; j <= n_rivals; j++)
            LOGIT_FOR(int k = 0; k <= n; k++) dense[j * (n + 1) + k] = v_zero();
        const hf_term *t = block->terms.terms;
        for (int k = 0; k <= n; k++)
            for (const hf_term *end = block->terms.terms + block->terms.first[k + 1]; t < end; t++) {
                if (t->column >= 0) PREFETCH(cases.x + cases.ahead + (int64_t)t->column * HF_TILE);
                dense[t->index * (n + 1) + k] += term_value(t, cases.x);
            }
        vd own[LOGIT_MOST_COEFFICIENTS + 1];
        LOGIT_FOR(int k = 0; k <= n; k++) own[k] = dense[k];
        for (int j = 1; j <= n_rivals; j++) {
            const vm is_chosen = v_equal(chosen, v_set(j));
            LOGIT_FOR(int k = 0; k <= n; k++) own[k] = v_select(is_chosen, dense[j * (n + 1) + k], own[k]);
        }
        /* Alternative 0 takes the row that the chosen one leaves. */
        for (int j = 1; j <= n_rivals; j++, row += n + 1) {
            const vm is_chosen = v_equal(chosen, v_set(j));
            LOGIT_FOR(int k = 0; k <= n; k++) row[k] = v_select(is_chosen, dense[k], dense[j * (n + 1) + k]) - own[k];
            if (!cases.available) continue;
            const vm offered = m_or(m_and(is_chosen, m_from_bits(cases.available[0] >> lane)),
                                    m_and(m_not(is_chosen), m_from_bits(cases.available[j] >> lane)));
            row[n] = v_select(offered, row[n], v_set(-INFINITY));
        }
    }
}

/* Returns the tasks' log-likelihood, and leaves each rival's probability in `odds`. */
INLINE vd logit_rows_value(logit_rows *l, const vd *restrict coefficient, const int n) {
    const int n_rivals = l->n_rivals, n_rows = l->n_tasks * n_rivals;
    const vd *restrict row = l->rows;
    vd *restrict odds = l->odds;
    vd largest = v_zero(), value = v_zero(), product = v_set(1);
    for (int r = 0; r < n_rows; r++, row += n + 1) {
        vd difference = row[n];
        LOGIT_FOR(int k = 0; k < n; k++) difference += coefficient[k] * row[k];
        largest = v_max(largest, odds[r] = difference);
    }
    /* Up to e^80 the odds need no shift, and all the tasks' denominators multiply without overflow. */
    const int shift = m_any(v_less(v_set(80), largest));
    if (!shift)
        for (int r = 0; r < n_rows; r++) odds[r] = v_exp(odds[r]);
    for (int task = 0; task < l->n_tasks; task++, odds += n_rivals) {
        const vd count = l->count[task];
        const vm once = v_equal(count, v_set(1));
        vd total = v_set(1);
        if (shift) {
            vd top = v_zero();
            for (int r = 0; r < n_rivals; r++) top = v_max(top, odds[r]);
            for (int r = 0; r < n_rivals; r++) odds[r] = v_exp(odds[r] - top);
            total = v_exp(-top);
            value -= count * top;
        }
        for (int r = 0; r < n_rivals; r++) total += odds[r];
        const vd inverse = 1.0 / total;
        for (int r = 0; r < n_rivals; r++) odds[r] *= inverse;
        if (m_any(m_not(m_or(once, v_equal(count, v_zero()))))) value -= count * v_log(total);
        else product *= v_select(once, total, v_set(1));
    }
    return value - v_log(product);
}

/* Adds to the gradient, and at order 2 to the Hessian: for each task, mean mean' less the sum of p row row'. */
INLINE void logit_rows_derivatives(const logit_rows *l, chain *c, const int n, const int order, vd *restrict h) {
    const vd *restrict row = l->rows, *restrict probability = l->odds;
    vd *restrict gradient = c->gradient, *restrict hessian = c->hessian;
    vd mean[LOGIT_MOST_COEFFICIENTS];
    if (order > 1)
        LOGIT_FOR(int k = 0; k < n; k++)
            LOGIT_FOR(int m = 0; m <= k; m++) h[hf_triangle(k) + m] = hessian[hessian_at(m, k)];
    for (int task = 0; task < l->n_tasks; task++) {
        const vd count = l->count[task];
        LOGIT_FOR(int k = 0; k < n; k++) mean[k] = v_zero();
        for (int r = 0; r < l->n_rivals; r++, row += n + 1) {
            const vd p = *probability++, weighted = count * p;
            LOGIT_FOR(int k = 0; k < n; k++) {
                mean[k] += p * row[k];
                if (order < 2) continue;
                const vd part = weighted * row[k];
                LOGIT_FOR(int m = 0; m <= k; m++) h[hf_triangle(k) + m] -= part * row[m];
            }
        }
        LOGIT_FOR(int k = 0; k < n; k++) {
            const vd part = count * mean[k];
            gradient[k] -= part;
            if (order < 2) continue;
            LOGIT_FOR(int m = 0; m <= k; m++) h[hf_triangle(k) + m] += part * mean[m];
        }
    }
    if (order > 1)
        LOGIT_FOR(int k = 0; k < n; k++)
            LOGIT_FOR(int m = 0; m <= k; m++) hessian[hessian_at(m, k)] = h[hf_triangle(k) + m];
}

INLINE void logit_rows_of_size(logit_rows *l, chain *within, int n_classes, int64_t first, int lane, int64_t ahead,
                               vd *value, const int n, vd *triangle) {
    logit_rows_fill(l, &within->tiles, first, lane, ahead, n);
    for (int c = 0; c < n_classes; c++) {
        value[c] += logit_rows_value(l, within[c].coefficient, n);
        if (within->order == 1) logit_rows_derivatives(l, within + c, n, 1, triangle);
        if (within->order == 2) logit_rows_derivatives(l, within + c, n, 2, triangle);
    }
}

/* Adds `n_tasks` tiles from `first` to each class's value and chain. Tiles that far `ahead` are prefetched. */
static void logit_rows_add(logit_rows *l, chain *within, int n_classes, int64_t first, int lane, int64_t ahead,
                           vd *value) {
    vd triangle[LOGIT_UNROLLED * (LOGIT_UNROLLED + 1) / 2];
    const int n = within->block->terms.n_coefficients;
#define OF_SIZE(size) \
    case size: logit_rows_of_size(l, within, n_classes, first, lane, ahead, value, size, triangle); break
    switch (n) {
        OF_SIZE(2);
        OF_SIZE(3);
        OF_SIZE(4);
        OF_SIZE(5);
        OF_SIZE(6);
        OF_SIZE(7);
        OF_SIZE(8);
    default: logit_rows_of_size(l, within, n_classes, first, lane, ahead, value, n, l->triangle);
    }
#undef OF_SIZE
}
