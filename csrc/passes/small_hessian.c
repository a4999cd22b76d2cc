/* A small model's Hessian in the coefficients, straight from the kernel's Hessian in the few active indices,
   those that depend on a coefficient. That asks the kernel for one product for each active index, where a large model
   asks for one for each coefficient. */

enum { SMALL_TERMS = 28, SMALL_INDICES = 20 }; /* so that it all stays in the nearest cache */

typedef struct {
    int n_indices, n_active; /* n_active is 0 for a model that is not small */
    int n_others;            /* the active indices begin with this many that no run reads into */
    int active[SMALL_INDICES];
    vd *matrix; /* indices x indices; only the rows of the active ones are filled */
    vd *pairs;  /* a sum for each pair of terms, in the order in which small_hessian_add meets them */
} small_hessian;

INLINE int64_t count_pairs(const sorted_terms *s) {
    return hf_triangle(s->n_estimated_runs + s->n_estimated_scattered);
}

static void small_hessian_lay_out(small_hessian *h, hf_arena *arena, const hf_terms *terms, const sorted_terms *s,
                                  int n_indices) {
    const int n = terms->n_coefficients;
    *h = (small_hessian){.n_indices = n_indices};
    if (s->n_estimated_runs + s->n_estimated_scattered > SMALL_TERMS || n_indices > SMALL_INDICES || s->width < 1 ||
        s->width > SHORT_RUN)
        return;
    uint32_t marks = 0;
    for (int t = 0; t < terms->first[n]; t++) marks |= (uint32_t)1 << terms->terms[t].index;
    for (int i = 0; i < n_indices; i++)
        if (marks >> i & 1 && (i == 0 || i > s->width)) h->active[h->n_active++] = i;
    h->n_others = h->n_active;
    for (int i = 1; i <= s->width; i++)
        if (marks >> i & 1) h->active[h->n_active++] = i;
    if (h->n_active > n || h->n_active == 0) {
        h->n_active = 0;
        return;
    }
    h->matrix = take_vectors(arena, n_indices * n_indices);
    h->pairs = take_vectors(arena, count_pairs(s));
    if (h->pairs) v_clear(h->pairs, count_pairs(s));
}

INLINE vd short_product(const vd *row, const vd *column, const int width) {
    vd sum = row[0] * column[0];
    for (int j = 1; j < width; j++) sum += row[j] * column[j];
    return sum;
}

/* Returns the first of the pairs that hold no run. */
INLINE vd *add_pairs_with_runs(const small_hessian *h, const sorted_terms *s, const case_vector *cases, const vd *value,
                               const int width) {
    const double *x = cases->x;
    const int64_t n_indices = h->n_indices;
    vd *restrict pair = h->pairs;
    for (const run_term *run = s->runs; run < s->runs + s->n_estimated_runs; run++) {
        vd own[SHORT_RUN], in_run[SHORT_RUN], product[SMALL_INDICES];
        for (int j = 0; j < width; j++) {
            PREFETCH(x + cases->ahead + run->at + j * HF_TILE);
            own[j] = v_load(x + run->at + j * HF_TILE);
        }
        for (int j = 0; j < width; j++)
            product[j + 1] = in_run[j] = short_product(h->matrix + (j + 1) * n_indices + 1, own, width);
        for (int m = 0; m < h->n_others; m++)
            product[h->active[m]] = short_product(h->matrix + h->active[m] * n_indices + 1, own, width);
        for (const run_term *other = s->runs; other <= run; other++) {
            const double *column = x + other->at;
            vd sum = *pair;
            for (int j = 0; j < width; j++) sum += in_run[j] * v_load(column + j * HF_TILE);
            *pair++ = sum;
        }
        for (int t = 0, n = s->n_estimated_scattered; t < n; t++)
            *pair++ += value[t] * product[s->scattered[t].term.index];
    }
    return pair;
}

/* It also prefetches the runs, which spreads their wait for memory over the longest part of the work. */
static void small_hessian_add(const small_hessian *h, const sorted_terms *s, const case_vector *cases) {
    const int n_scattered = s->n_estimated_scattered;
    vd value[SMALL_TERMS], *pair = NULL;
    for (int t = 0; t < n_scattered; t++) value[t] = term_value(&s->scattered[t].term, cases->x);
#define ADD(width) pair = add_pairs_with_runs(h, s, cases, value, width)
    BY_WIDTH(s->width, ADD, return)
#undef ADD
    for (int t = 0; t < n_scattered; t++) {
        const vd *row = h->matrix + s->scattered[t].term.index * h->n_indices, own = value[t];
        for (int u = 0; u <= t; u++) *pair++ += own * value[u] * row[s->scattered[u].term.index];
    }
}

INLINE void move_pair(vd *pair, int k, int l, double times, vd *hessian) {
    hessian[k < l ? hessian_at(k, l) : hessian_at(l, k)] += times * *pair;
    *pair = v_zero();
}

/* Moves the sums of the pairs into the Hessian. */
static void small_hessian_flush(const small_hessian *h, const sorted_terms *s, vd *hessian) {
    vd *pair = h->pairs;
    for (const run_term *run = s->runs; run < s->runs + s->n_estimated_runs; run++) {
        for (const run_term *other = s->runs; other <= run; other++)
            move_pair(pair++, run->coefficient, other->coefficient, 1, hessian);
        for (const scattered_term *t = s->scattered; t < s->scattered + s->n_estimated_scattered; t++)
            move_pair(pair++, run->coefficient, t->coefficient, t->coefficient == run->coefficient ? 2 : 1, hessian);
    }
    for (int t = 0; t < s->n_estimated_scattered; t++)
        for (int u = 0; u <= t; u++) {
            const int k = s->scattered[t].coefficient, l = s->scattered[u].coefficient;
            move_pair(pair++, k, l, k == l && u != t ? 2 : 1, hessian);
        }
}
