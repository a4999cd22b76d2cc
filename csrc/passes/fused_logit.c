/* One person's logit under draws, without the chain. A row holds the differences between an available
   alternative and the chosen one, times the group scale. That saves an exp for each task, and a product of
   denominators replaces the tasks' logs. The utility of the coefficients that do not vary is summed only once. */

enum {
    COLUMN_TILE = SPARE_DERIVATIVES + 1, /* derivatives whose sums stay in registers together */
    ROW_CHUNK = 48,                      /* rows whose probabilities stay in cache meanwhile */
    FEW_VARYING = 6                      /* coefficients whose triangle fits in registers */
};

typedef struct {
    tastes *tastes;
    int order, n_columns, n_scales;
    int32_t *scales; /* the coefficients of the group scale */
    int64_t n_tasks, n_rows;
    /* By task. A share is the derivative of the scale's log in each of its coefficients. */
    int32_t *size;
    double *count, *share;
    /* By row: the varying coefficients' differences, then the utility of the rest. */
    double *rows;
    /* By row: what its probability multiplies in the gradient, then in the Hessian of the varying coefficients. */
    double *columns;
    vg *probability, *utility; /* by row; the second only under a scale */
    vg *mean;                  /* by place: one task's expected row */
    double *dense;
} fused_logit;

INLINE int task_offers(const hf_block *block, int64_t task, int j) {
    return !block->available ||
           (block->available[task / HF_TILE * block->kernel.n_alternatives + j] >> task % HF_TILE & 1);
}

/* Whether a logit's coefficient belongs to its group scale. */
static int is_scale(const hf_block *block, int k) {
    const hf_terms *terms = &block->terms;
    return terms->first[k] < terms->first[k + 1] && terms->terms[terms->first[k]].index == block->kernel.n_alternatives;
}

static void fused_lay_out(fused_logit *f, hf_arena *arena, tastes *s, int order) {
    const hf_block *block = &s->mixture->tasks;
    const int n = block->terms.n_coefficients;
    const size_t tasks = (size_t)s->mixture->most_tasks, rows = tasks * (size_t)(block->kernel.n_alternatives - 1);
    const int n_derivatives = (order > 0 ? n : 0) + (order > 1 ? (int)hf_triangle(s->n_varying) : 0);
    *f = (fused_logit){.tastes = s, .order = order};
    f->n_columns = (n_derivatives + COLUMN_TILE - 1) / COLUMN_TILE * COLUMN_TILE;
    for (int k = 0; order > 0 && k < n; k++) f->n_scales += is_scale(block, k);
    f->scales = hf_take(arena, (size_t)f->n_scales, sizeof(int32_t));
    f->size = hf_take(arena, tasks, sizeof(int32_t));
    f->count = hf_take(arena, tasks, sizeof(double));
    f->share = hf_take(arena, tasks * (size_t)f->n_scales, sizeof(double));
    f->rows = hf_take(arena, rows * (size_t)(s->n_varying + 1), sizeof(double));
    f->columns = hf_take(arena, rows * (size_t)f->n_columns, sizeof(double));
    f->probability = take_groups(arena, (int64_t)rows);
    f->utility = take_groups(arena, f->n_scales ? (int64_t)rows : 0);
    f->mean = take_groups(arena, s->n_varying);
    f->dense = hf_take(arena, (size_t)count_indices(block) * (size_t)(n + 1), sizeof(double));
}

static void fused_prepare(fused_logit *f) {
    for (int k = 0, found = 0; found < f->n_scales; k++)
        if (is_scale(&f->tastes->mixture->tasks, k)) f->scales[found++] = k;
}

static void fused_add_row(fused_logit *f, const double *own, const double *chosen, double scale, double count) {
    const tastes *s = f->tastes;
    const int n = s->mixture->tasks.terms.n_coefficients, q = s->n_varying;
    double *restrict row = f->rows + f->n_rows * (q + 1), *restrict column = f->columns + f->n_rows * f->n_columns;
    const double *end = column + f->n_columns;
    double nonrandom = s->mixture->means[n] * scale * (own[n] - chosen[n]);
    for (int k = 0; k < n; k++) {
        const double difference = scale * (own[k] - chosen[k]);
        if (s->place[k] < 0) nonrandom += s->mixture->means[k] * difference;
        else row[s->place[k]] = difference;
        if (f->order > 0) *column++ = -count * difference;
    }
    row[q] = nonrandom;
    for (int v = 0; f->order > 1 && v < q; v++)
        for (int w = 0; w <= v; w++) *column++ = -count * row[v] * row[w];
    while (column < end) *column++ = 0;
    f->n_rows++;
}

static void fused_add_task(fused_logit *f, tile_reader *tiles, int64_t task) {
    const hf_mixture *mixture = f->tastes->mixture;
    const hf_block *block = &mixture->tasks;
    const hf_terms *terms = &block->terms;
    const int64_t width = terms->n_coefficients + 1, n_alternatives = block->kernel.n_alternatives;
    const int64_t t = f->n_tasks++, first_row = f->n_rows;
    const double *x = case_values(tiles, task), *in_scale = f->dense + n_alternatives * width;
    const int chosen = block->chosen[task];
    memset(f->dense, 0, (size_t)(count_indices(block) * width) * sizeof(double));
    for (int k = 0; k < width; k++)
        for (const hf_term *term = terms->terms + terms->first[k]; term < terms->terms + terms->first[k + 1]; term++)
            f->dense[term->index * width + k] += term->column < 0 ? term->constant : x[(int64_t)term->column * HF_TILE];
    double scale = !block->scaled;
    for (int k = 0; block->scaled && k < width; k++) scale += mixture->means[k] * in_scale[k];
    for (int j = 0; j < f->n_scales; j++) f->share[t * f->n_scales + j] = in_scale[f->scales[j]] / scale;
    f->count[t] = block->weight[task];
    for (int j = 0; j < n_alternatives; j++)
        if (j != chosen && task_offers(block, task, j))
            fused_add_row(f, f->dense + j * width, f->dense + chosen * width, scale, f->count[t]);
    f->size[t] = (int32_t)(f->n_rows - first_row);
}

static void fused_load(fused_logit *f, tile_reader *tiles, int64_t first_task, int64_t n_tasks) {
    f->n_tasks = f->n_rows = 0;
    for (int64_t t = 0; t < n_tasks; t++) fused_add_task(f, tiles, first_task + t);
}

INLINE vg row_utility(const double *row, const vg *coefficient, int q) {
    vg utility = g_set(row[q]);
    for (int v = 0; v < q; v++) {
        const double x = row[v];
        EACH(b) utility.at[b] += x * coefficient[v].at[b];
    }
    return utility;
}

/* For a task whose odds overflow: fills them and their total relative to the best alternative, whose utility
   goes to `top`. */
static void shifted_odds(const tastes *s, const double *row, int size, vg *odds, vg *total, vg *top) {
    *top = g_set(0);
    for (int r = 0; r < size; r++, row += s->n_varying + 1) {
        odds[r] = row_utility(row, s->coefficient, s->n_varying);
        EACH(b) top->at[b] = v_max(top->at[b], odds[r].at[b]);
    }
    for (int b = 0; b < GROUP; b++) {
        total->at[b] = v_exp(-top->at[b]);
        for (int r = 0; r < size; r++) total->at[b] += odds[r].at[b] = v_exp(odds[r].at[b] - top->at[b]);
    }
}

/* No x is below 1. */
INLINE void subtract_logs(vg *value, double count, const vg *x) {
    vg logs = *x;
    v_log_positive_each(GROUP, logs.at);
    EACH(b) value->at[b] -= count * (logs.at[b] + 0.0 * x->at[b]); /* the product passes a NaN on */
}

/* The log-likelihood of the drawn tastes. From order 1 it leaves each row's probability. */
static void fused_value(fused_logit *f, int order, vg *value) {
    const int q = f->tastes->n_varying;
    const vg *coefficient = f->tastes->coefficient;
    const double *row = f->rows;
    vg *odds = f->probability, product = g_set(1);
    vg *utility = f->n_scales ? f->utility : odds;
    /* Two short loops overlap their turns better than one long one. */
    for (int64_t r = 0; r < f->n_rows; r++, row += q + 1) {
        const vg sum = row_utility(row, coefficient, q);
        EACH(b) utility[r].at[b] = sum.at[b];
    }
    for (int64_t r = 0; r < f->n_rows; r++) {
        vg x;
        EACH(b) x.at[b] = utility[r].at[b];
        v_exp_each(GROUP, x.at);
        EACH(b) odds[r].at[b] = x.at[b];
    }
    *value = g_set(0);
    for (int64_t t = 0; t < f->n_tasks; odds += f->size[t++]) {
        const int size = f->size[t];
        const double count = f->count[t];
        vg total = g_set(1);
        for (int r = 0; r < size; r++)
            EACH(b) total.at[b] += odds[r].at[b];
        if (m_any(v_less(v_set(1e100), g_largest(&total)))) {
            vg top, shifted;
            shifted_odds(f->tastes, f->rows + (odds - f->probability) * (q + 1), size, odds, &shifted, &top);
            EACH(b) value->at[b] -= count * top.at[b], total.at[b] = shifted.at[b];
        }
        if (count == 1)
            EACH(b) product.at[b] *= total.at[b];
        if (count != 1 || m_any(v_less(v_set(1e200), g_largest(&product)))) {
            const vg pending = count == 1 ? product : total;
            subtract_logs(value, count, &pending);
            if (count == 1) product = g_set(1);
        }
        if (order == 0) continue;
        for (int b = 0; b < GROUP; b += 2) { /* division is slow, and two totals cannot overflow */
            const vd one = total.at[b], other = total.at[b + 1], both = 1.0 / (one * other);
            total.at[b] = both * other, total.at[b + 1] = both * one;
        }
        for (int r = 0; r < size; r++)
            EACH(b) odds[r].at[b] *= total.at[b];
    }
    const vg pending = product;
    subtract_logs(value, 1, &pending);
}

/* All that is linear in the probabilities, as one matrix product. */
static void fused_linear_sums(const fused_logit *f, vg *out) {
    const int64_t n_columns = f->n_columns;
    for (int64_t first = 0; first == 0 || first < f->n_rows; first += ROW_CHUNK) {
        const int64_t last = first + ROW_CHUNK < f->n_rows ? first + ROW_CHUNK : f->n_rows;
        for (int64_t column = 0; column < n_columns; column += COLUMN_TILE) {
            vg sum[COLUMN_TILE];
            UNROLLED_FOR(int c = 0; c < COLUMN_TILE; c++)
                EACH(b) sum[c].at[b] = first ? out[column + c].at[b] : v_zero();
            const double *x = f->columns + first * n_columns + column;
            for (const vg *p = f->probability + first; p < f->probability + last; p++, x += n_columns)
                EACH(b)
                    UNROLLED_FOR(int c = 0; c < COLUMN_TILE; c++) sum[c].at[b] += x[c] * p->at[b];
            UNROLLED_FOR(int c = 0; c < COLUMN_TILE; c++)
                EACH(b) out[column + c].at[b] = sum[c].at[b];
        }
    }
}

/* The expected utility of the `size` rows from `first`. */
INLINE vg mean_utility(const fused_logit *f, int64_t first, int size) {
    vg mean = g_set(0);
    for (int64_t r = first; r < first + size; r++)
        EACH(b) mean.at[b] += f->probability[r].at[b] * f->utility[r].at[b];
    return mean;
}

/* Fills the gradient, and at order 2 the part of the Hessian that `fused_add_mean` completes. */
static void fused_gradient(fused_logit *f) {
    fused_linear_sums(f, f->tastes->gradient);
    for (int64_t t = 0, first = 0; f->n_scales && t < f->n_tasks; first += f->size[t++])
        for (int j = 0; j < f->n_scales; j++) {
            const double share = f->count[t] * f->share[t * f->n_scales + j];
            if (share == 0) continue;
            const vg mean = mean_utility(f, first, f->size[t]);
            EACH(b) f->tastes->gradient[f->scales[j]].at[b] -= share * mean.at[b];
        }
}

/* Fills `mean` for task t, whose rows start at `first`, and adds its outer product to the Hessian. */
INLINE void fused_add_mean(fused_logit *f, int64_t t, int64_t first) {
    const int q = f->tastes->n_varying, size = f->size[t];
    const double count = f->count[t];
    const vg *probability = f->probability + first;
    vg *restrict hessian = f->tastes->hessian, *restrict means = f->mean;
    for (int v = 0; v < q; v++) {
        const double *x = f->rows + first * (q + 1) + v;
        vg mean = g_set(0);
        for (int r = 0; r < size; r++, x += q + 1)
            EACH(b) mean.at[b] += *x * probability[r].at[b];
        EACH(b) means[v].at[b] = mean.at[b], mean.at[b] *= count;
        for (int w = 0; w <= v; w++, hessian++)
            EACH(b) hessian->at[b] += mean.at[b] * means[w].at[b];
    }
}

/* What `fused_add_mean` adds for all tasks, with the sums in registers. `q` must be a constant. */
INLINE void add_few_means(fused_logit *f, int q) {
    vg *hessian = f->tastes->hessian;
    for (int b = 0; b < GROUP; b++) {
        vd sum[FEW_VARYING * (FEW_VARYING + 1) / 2], mean[FEW_VARYING];
        const double *x = f->rows;
        const vg *probability = f->probability;
        UNROLLED_FOR(int i = 0; i < q * (q + 1) / 2; i++) sum[i] = hessian[i].at[b];
        for (int64_t t = 0; t < f->n_tasks; t++) {
            UNROLLED_FOR(int v = 0; v < q; v++) mean[v] = v_zero();
            for (int r = 0; r < f->size[t]; r++, x += q + 1, probability++)
                UNROLLED_FOR(int v = 0; v < q; v++) mean[v] += x[v] * probability->at[b];
            if (f->count[t] != 1)
                UNROLLED_FOR(int v = 0; v < q; v++) mean[v] *= sqrt(f->count[t]);
            UNROLLED_FOR(int v = 0; v < q; v++)
                UNROLLED_FOR(int w = 0; w < q; w++)
                    if (w <= v) sum[v * (v + 1) / 2 + w] += mean[v] * mean[w];
        }
        UNROLLED_FOR(int i = 0; i < q * (q + 1) / 2; i++) hessian[i].at[b] = sum[i];
    }
}

/* Completes the Hessian of the varying coefficients. */
static void fused_add_means(fused_logit *f) {
    switch (f->tastes->n_varying) {
    case 2: add_few_means(f, 2); break;
    case 3: add_few_means(f, 3); break;
    case 4: add_few_means(f, 4); break;
    case 5: add_few_means(f, 5); break;
    case 6: add_few_means(f, 6); break;
    default:
        for (int64_t t = 0, first = 0; t < f->n_tasks; first += f->size[t++]) fused_add_mean(f, t, first);
    }
}
