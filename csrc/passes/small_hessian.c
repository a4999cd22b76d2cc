/* A small model's Hessian in the coefficients, straight from the kernel's Hessian in the few indices that they move.
   That asks the kernel for one product for each such index, where a large model asks for one for each coefficient. */

enum { SMALL_COEFFICIENTS = 24, SMALL_INDICES = 20, SMALL_LOOSE = 32 }; /* so that it all stays in the nearest cache */

typedef struct {
    int n_indices, n_moved; /* n_moved is 0 for a model that is not small */
    uint8_t moved[SMALL_INDICES];
    int16_t column_at[SMALL_COEFFICIENTS];
    vd *matrix; /* indices x indices; only the rows of the moved ones are filled */
} small_hessian;

static void small_hessian_lay_out(small_hessian *h, hf_arena *arena, const hf_terms *terms, const sorted_terms *s,
                                  int n_indices) {
    const int n = terms->n_coefficients;
    *h = (small_hessian){.n_indices = n_indices};
    if (n > SMALL_COEFFICIENTS || n_indices > SMALL_INDICES || s->width < 1 || s->width > SHORT_RUN ||
        s->n_estimated_loose > SMALL_LOOSE)
        return;
    uint32_t marks = 0;
    for (int t = 0; t < terms->first[n]; t++) marks |= (uint32_t)1 << terms->terms[t].index;
    for (int i = 0; i < n_indices; i++)
        if (marks >> i & 1) h->moved[h->n_moved++] = (uint8_t)i;
    if (h->n_moved > n) h->n_moved = 0;
    for (int k = 0; k < n; k++) h->column_at[k] = (int16_t)hessian_at(0, k);
    h->matrix = take_vectors(arena, h->n_moved ? n_indices * n_indices : 0);
}

INLINE void small_hessian_add_runs(const small_hessian *h, const sorted_terms *s, const double *x, const vd *value,
                                   const int width, vd *restrict hessian) {
    for (const run_term *run = s->runs; run < s->runs + s->n_estimated_runs; run++) {
        const int k = run->coefficient;
        vd own[SHORT_RUN], bent[SMALL_INDICES], *column = hessian + h->column_at[k];
        for (int j = 0; j < width; j++) own[j] = v_load(x + run->at + j * HF_TILE);
        for (int m = 0; m < h->n_moved; m++) {
            const vd *row = h->matrix + h->moved[m] * h->n_indices + 1;
            vd sum = row[0] * own[0];
            for (int j = 1; j < width; j++) sum += row[j] * own[j];
            bent[h->moved[m]] = sum;
        }
        for (int j = 0; j < width; j++) own[j] = bent[j + 1];
        for (const run_term *other = s->runs; other <= run; other++) {
            vd sum = column[other->coefficient * PANEL];
            for (int j = 0; j < width; j++) sum += own[j] * v_load(x + other->at + j * HF_TILE);
            column[other->coefficient * PANEL] = sum;
        }
        for (int t = 0; t < s->n_estimated_loose; t++) {
            const int l = s->loose[t].coefficient;
            vd *entry = l < k ? column + l * PANEL : hessian + h->column_at[l] + k * PANEL;
            *entry += value[t] * bent[s->loose[t].term.index];
        }
    }
}

static void small_hessian_add(const small_hessian *h, const sorted_terms *s, const double *x, vd *restrict hessian) {
    vd value[SMALL_LOOSE];
    for (int t = 0; t < s->n_estimated_loose; t++) value[t] = term_value(&s->loose[t].term, x);
#define ADD(width) small_hessian_add_runs(h, s, x, value, width, hessian)
    BY_WIDTH(s->width, ADD, break)
#undef ADD
    for (int t = 0; t < s->n_estimated_loose; t++) {
        const vd *row = h->matrix + s->loose[t].term.index * h->n_indices, own = value[t];
        vd *column = hessian + h->column_at[s->loose[t].coefficient];
        for (int u = 0; u < s->loose[t].end; u++)
            column[s->loose[u].coefficient * PANEL] += own * value[u] * row[s->loose[u].term.index];
    }
}
