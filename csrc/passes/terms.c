/* From coefficients to linear indices, and from derivatives in the indices back to coefficients.

   A generic coefficient reads consecutive columns into every utility but the first, which in a likelihood is 0. Such
   a run needs no list of terms, and a short one stays in registers. The other terms are scattered. */

enum { PANEL = 4 }; /* Hessian columns stored together, so that a value of x is loaded once for all */
enum { SHORT_RUN = 8 };

/* Expands to `call` with the width as a constant, if that is at most SHORT_RUN, and else to `otherwise`. */
#define BY_WIDTH(width, call, otherwise) \
    switch (width) {                     \
    case 1: call(1); break;              \
    case 2: call(2); break;              \
    case 3: call(3); break;              \
    case 4: call(4); break;              \
    case 5: call(5); break;              \
    case 6: call(6); break;              \
    case 7: call(7); break;              \
    case 8: call(8); break;              \
    default: otherwise;                  \
    }

typedef struct {
    int32_t coefficient;
    int64_t at; /* of its first value, from a tile's `x` */
} run_term;

typedef struct {
    hf_term term;
    int32_t coefficient;
} scattered_term;

/* Both lists are in the order of the coefficients, so the offsets' terms come after the estimated ones. */
typedef struct {
    int width, n_runs, n_scattered, n_estimated_runs, n_estimated_scattered;
    run_term *runs;
    scattered_term *scattered;
} sorted_terms;

/* The Hessian is stored in panels of columns, each from row 0 to the end of its diagonal block. */
INLINE int64_t hessian_at(int64_t row, int64_t column) {
    const int64_t panel = (uint64_t)column / PANEL;
    return (hf_triangle(panel) * PANEL + row) * PANEL + (int64_t)((uint64_t)column % PANEL);
}

INLINE int64_t triangle_at(int64_t i, int64_t j) { return i < j ? hf_triangle(j) + i : hf_triangle(i) + j; }

INLINE int64_t hessian_size(int64_t n) { return hf_triangle((n + PANEL - 1) / PANEL) * PANEL * PANEL; }

INLINE vd term_value(const hf_term *term, const double *x) {
    return term->column < 0 ? v_set(term->constant) : v_load(x + (int64_t)term->column * HF_TILE);
}

INLINE void linear_indices(const hf_block *block, const vd *coefficient, const double *x, ptrdiff_t ahead,
                           int n_indices, vd *index) {
    const hf_terms *terms = &block->terms;
    const hf_term *t = terms->terms;
    v_clear(index, n_indices);
    for (int k = 0; k <= terms->n_coefficients; k++) {
        const vd beta = coefficient[k];
        for (const hf_term *end = terms->terms + terms->first[k + 1]; t < end; t++) {
            if (is_slope(block, t)) continue;
            if (t->column >= 0) PREFETCH(x + ahead + (int64_t)t->column * HF_TILE);
            index[t->index] += beta * term_value(t, x);
        }
    }
}

static int is_run(const hf_term *term, int width) {
    int found = width > 0 && term->column >= 0;
    for (int j = 0; found && j < width; j++) found = term[j].index == j + 1 && term[j].column == term->column + j;
    return found;
}

/* While an arena only measures, the lists stay empty and the counts are right. */
static void sort_terms(sorted_terms *s, hf_arena *arena, const hf_block *block, int with_slopes) {
    const hf_terms *terms = &block->terms;
    const int n = terms->n_coefficients;
    *s = (sorted_terms){.width = block->kernel.n_alternatives - 1};
    s->runs = hf_take(arena, (size_t)n + 1, sizeof *s->runs);
    s->scattered = hf_take(arena, (size_t)terms->first[n + 1], sizeof *s->scattered);
    for (int k = 0; k <= n; k++) {
        const hf_term *term = terms->terms + terms->first[k];
        int count = terms->first[k + 1] - terms->first[k];
        while (!with_slopes && count > 0 && is_slope(block, term + count - 1)) count--;
        s->n_estimated_runs = s->n_runs, s->n_estimated_scattered = s->n_scattered;
        if (count >= s->width && is_run(term + count - s->width, s->width)) {
            count -= s->width;
            if (s->runs) s->runs[s->n_runs] = (run_term){k, (int64_t)term[count].column * HF_TILE};
            s->n_runs++;
        }
        for (int t = 0; s->scattered && t < count; t++) s->scattered[s->n_scattered + t] = (scattered_term){term[t], k};
        s->n_scattered += count;
    }
}

INLINE void add_runs(const sorted_terms *s, const vd *coefficient, const double *tile, ptrdiff_t ahead, const int width,
                     vd *restrict sum) {
    for (const run_term *run = s->runs; run < s->runs + s->n_runs; run++) {
        const double *x = tile + run->at;
        const vd beta = coefficient[run->coefficient];
        for (int64_t j = 0; j < width; j++) {
            PREFETCH(x + ahead + j * HF_TILE);
            sum[j] += beta * v_load(x + j * HF_TILE);
        }
    }
}

INLINE void sum_short_runs(const sorted_terms *s, const vd *coefficient, const double *x, ptrdiff_t ahead,
                           const int width, vd *utility) {
    vd sum[SHORT_RUN];
    for (int j = 0; j < width; j++) sum[j] = v_zero();
    add_runs(s, coefficient, x, ahead, width, sum);
    for (int j = 0; j < width; j++) utility[j] = sum[j];
}

static void sorted_indices(const sorted_terms *s, const vd *coefficient, const case_vector *cases, int prefetch_runs,
                           int n_indices, vd *index) {
    const double *x = cases->x;
    const ptrdiff_t ahead = prefetch_runs ? cases->ahead : 0;
    index[0] = v_zero();
#define SUM(width) sum_short_runs(s, coefficient, x, ahead, width, index + 1)
    BY_WIDTH(s->width, SUM, (v_clear(index + 1, s->width), add_runs(s, coefficient, x, ahead, s->width, index + 1)))
#undef SUM
    if (n_indices > s->width + 1) v_clear(index + s->width + 1, n_indices - s->width - 1);
    for (const scattered_term *t = s->scattered; t < s->scattered + s->n_scattered; t++) {
        if (t->term.column >= 0) PREFETCH(cases->x + cases->ahead + (int64_t)t->term.column * HF_TILE);
        index[t->term.index] += coefficient[t->coefficient] * term_value(&t->term, cases->x);
    }
}

INLINE void add_run_gradient(const sorted_terms *s, const vd *restrict in_utility, const double *x, vd weight,
                             const int width, vd *restrict gradient) {
    for (const run_term *run = s->runs; run < s->runs + s->n_estimated_runs; run++) {
        vd even = v_zero(), odd = v_zero();
        for (int64_t j = 0; j + 1 < width; j += 2) {
            even += in_utility[j] * v_load(x + run->at + j * HF_TILE);
            odd += in_utility[j + 1] * v_load(x + run->at + (j + 1) * HF_TILE);
        }
        if (width % 2) even += in_utility[width - 1] * v_load(x + run->at + (int64_t)(width - 1) * HF_TILE);
        gradient[run->coefficient] += weight * (even + odd);
    }
}

/* Adds weight times the gradient in the coefficients, given the gradient in the indices. */
static void add_gradient(const sorted_terms *s, const vd *in_index, const double *x, vd weight, vd *gradient) {
#define ADD(width) add_run_gradient(s, in_index + 1, x, weight, width, gradient)
    BY_WIDTH(s->width, ADD, ADD(s->width))
#undef ADD
    for (const scattered_term *t = s->scattered, *end = t + s->n_estimated_scattered; t < end;) {
        const int k = t->coefficient;
        vd sum = in_index[t->term.index] * term_value(&t->term, x);
        for (t++; t < end && t->coefficient == k; t++) sum += in_index[t->term.index] * term_value(&t->term, x);
        gradient[k] += weight * sum;
    }
}
