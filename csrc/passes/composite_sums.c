/* From a chain's derivatives in the composites of some cases to sums in the model's coefficients.

   Two composites' block of the Hessian is their second derivative times the outer product of their traits. Cases wait
   in a batch, so that each sum is read and written once for all of them. Composites with the same traits have a
   symmetric block, of which only half is summed. Pairs of plain composites simply stay in the chain. */

enum { TRAIT_BATCH = 8 };

typedef struct {
    const composer *composer;
    chain *chain;
    int n_plain, n_dense; /* composites from `n_dense` on have no traits */
    int n_pending;
    int32_t *alike; /* by composite: the first that has the same traits */
    vd *gradient;   /* by trait */
    vd *values;     /* traits x TRAIT_BATCH, filled for the first of the composites that are alike */
    vd *second;     /* pairs of composites x TRAIT_BATCH */
    vd *blocks;     /* in the order in which add_trait_blocks meets them */
    int64_t n_blocks;
} composite_sums;

static int have_same_traits(const hf_terms *traits, int d, int e) {
    const hf_term *one = traits->terms + traits->first[d], *other = traits->terms + traits->first[e];
    const int count = traits->first[d + 1] - traits->first[d];
    int same = count == traits->first[e + 1] - traits->first[e];
    for (int t = 0; same && t < count; t++)
        same = one[t].column == other[t].column && one[t].constant == other[t].constant;
    return same;
}

static void composite_sums_lay_out(composite_sums *s, hf_arena *arena, const composer *m, chain *c, int order) {
    const hf_composites *composites = &m->block->composites;
    const hf_terms *traits = &composites->traits;
    *s = (composite_sums){.composer = m, .chain = c, .n_plain = composites->n_plain, .n_dense = traits->n_coefficients};
    while (s->n_dense > s->n_plain && traits->first[s->n_dense - 1] == m->n_traits) s->n_dense--;
    s->gradient = take_vectors(arena, m->n_traits);
    if (arena->base) v_clear(s->gradient, m->n_traits);
    if (order < 2) return;
    s->n_blocks = hf_triangle(m->n_traits) - hf_triangle(s->n_plain);
    s->alike = hf_take(arena, (size_t)s->n_dense, sizeof(int32_t));
    s->values = take_vectors(arena, (int64_t)m->n_traits * TRAIT_BATCH);
    s->second = take_vectors(arena, (hf_triangle(s->n_dense) - hf_triangle(s->n_plain)) * TRAIT_BATCH);
    s->blocks = take_vectors(arena, s->n_blocks);
    if (!arena->base) return;
    v_clear(s->values, (int64_t)m->n_traits * TRAIT_BATCH);
    v_clear(s->blocks, s->n_blocks);
    for (int d = 0; d < s->n_dense; d++)
        for (s->alike[d] = 0; !have_same_traits(traits, s->alike[d], d);) s->alike[d]++;
}

static double composite_sums_cost(const hf_block *block, int order) {
    const double n_traits = count_traits(block), n_entries = block->composites.most_entries;
    if (!has_composites(block) || order < 2) return composer_cost(block);
    return composer_cost(block) + n_traits * n_traits / 2 + 2.0 * HF_TILE * n_entries * (n_traits + n_entries / 2);
}

/* `count` sums go in step, since each waits for its own last addition. It must be a constant. */
INLINE void add_trait_products(const vd *weighted, const vd *column, const int count, vd *restrict sum) {
    vd total[GROUP];
    UNROLLED_FOR(int l = 0; l < count; l++) total[l] = sum[l];
    UNROLLED_FOR(int b = 0; b < TRAIT_BATCH; b++)
        UNROLLED_FOR(int l = 0; l < count; l++) total[l] += weighted[b] * column[l * TRAIT_BATCH + b];
    UNROLLED_FOR(int l = 0; l < count; l++) sum[l] = total[l];
}

/* Adds the batch to one block, whose rows start at the diagonal if it is symmetric. Returns the next block. */
INLINE vd *add_trait_block(const vd *second, const vd *row, int n_rows, const vd *columns, int n_columns, int symmetric,
                           vd *restrict sum) {
    for (int k = 0; k < n_rows; k++, row += TRAIT_BATCH) {
        vd weighted[TRAIT_BATCH];
        int64_t l = symmetric ? k : 0;
        UNROLLED_FOR(int b = 0; b < TRAIT_BATCH; b++) weighted[b] = second[b] * row[b];
        for (; l + GROUP <= n_columns; l += GROUP, sum += GROUP)
            add_trait_products(weighted, columns + l * TRAIT_BATCH, GROUP, sum);
        for (; l < n_columns; l++) add_trait_products(weighted, columns + l * TRAIT_BATCH, 1, sum++);
    }
    return sum;
}

static void add_trait_blocks(composite_sums *s) {
    const int32_t *first = s->composer->block->composites.traits.first;
    vd *second = s->second, *sum = s->blocks;
    for (int e = s->n_plain; e < s->n_dense; e++)
        for (int d = 0; d <= e; d++, second += TRAIT_BATCH) {
            for (int b = s->n_pending; b < TRAIT_BATCH; b++) second[b] = v_zero();
            sum = add_trait_block(second, s->values + (int64_t)first[s->alike[d]] * TRAIT_BATCH,
                                  first[d + 1] - first[d], s->values + (int64_t)first[s->alike[e]] * TRAIT_BATCH,
                                  first[e + 1] - first[e], s->alike[d] == s->alike[e], sum);
        }
    s->n_pending = 0;
}

/* Two different uses of one coefficient meet twice on the diagonal. */
INLINE void add_cross_term(double *triangle, int k, int l, double value) {
    triangle[triangle_at(k, l)] += k == l ? 2 * value : value;
}

INLINE double second_derivative(chain *c, int d, int e, int lane) {
    return lanes_of(c->hessian + (d < e ? hessian_at(d, e) : hessian_at(e, d)))[lane];
}

static void add_entry_products(const composite_sums *s, int lane, double *triangle) {
    const composer *m = s->composer;
    const int32_t *first_trait = m->block->composites.traits.first;
    const hf_entry *first = lane_entries(m, lane);
    for (const hf_entry *entry = first; entry < first + m->n_entries[lane]; entry++) {
        const int k = entry->coefficient, own = entry->composite;
        for (int d = 0, t = 0; d < s->n_dense; d++) {
            const double second = entry->value * second_derivative(s->chain, own, d, lane);
            for (; t < first_trait[d + 1]; t++)
                add_cross_term(triangle, k, m->parameter[t], second * lanes_of(m->value + t)[lane]);
        }
        for (const hf_entry *other = first; other < entry; other++)
            add_cross_term(triangle, k, other->coefficient,
                           entry->value * other->value * second_derivative(s->chain, own, other->composite, lane));
        triangle[triangle_at(k, k)] += entry->value * entry->value * second_derivative(s->chain, own, own, lane);
    }
}

/* Takes over the chain's gradient, and clears it. Entries go straight to `sums`, here and below. */
static void take_gradient(composite_sums *s, double *sums) {
    const composer *m = s->composer;
    add_by_trait(m, s->chain->gradient, s->gradient);
    for (int lane = 0; m->block->composites.n_lookups && lane < LANES; lane++)
        add_by_entry(m, lane, s->chain->gradient, sums + 1, 1);
    v_clear(s->chain->gradient, m->block->terms.n_coefficients);
}

/* Takes over the chain's Hessian, but for the pairs of plain composites, and clears it. */
static void take_hessian(composite_sums *s, double *sums) {
    const composer *m = s->composer;
    const hf_composites *composites = &m->block->composites;
    for (int lane = 0; composites->n_lookups && lane < LANES; lane++)
        add_entry_products(s, lane, sums + 1 + composites->n_coefficients);
    vd *second = s->second + s->n_pending;
    for (int e = s->n_plain; e < composites->traits.n_coefficients; e++) {
        vd *from = s->chain->hessian + hessian_at(0, e);
        for (int d = 0; d <= e; d++, from += PANEL) {
            if (e < s->n_dense) *second = *from, second += TRAIT_BATCH;
            *from = v_zero();
        }
    }
    for (int64_t t = 0; t < m->n_traits; t++)
        if (s->alike[m->composite[t]] == m->composite[t]) s->values[t * TRAIT_BATCH + s->n_pending] = m->value[t];
    if (++s->n_pending == TRAIT_BATCH) add_trait_blocks(s);
}

/* Adds what is still in lanes to `sums`. */
static void composite_sums_finish(composite_sums *s, int order, double *sums) {
    const composer *m = s->composer;
    const int32_t *first = m->block->composites.traits.first, *parameter = m->parameter;
    for (int t = 0; order > 0 && t < m->n_traits; t++) sums[1 + parameter[t]] += v_sum(s->gradient[t]);
    if (order < 2) return;
    double *triangle = sums + 1 + m->block->composites.n_coefficients;
    for (int e = 0; e < s->n_plain; e++) {
        for (int d = 0; d < e; d++)
            add_cross_term(triangle, parameter[d], parameter[e], v_sum(s->chain->hessian[hessian_at(d, e)]));
        triangle[triangle_at(parameter[e], parameter[e])] += v_sum(s->chain->hessian[hessian_at(e, e)]);
    }
    if (s->n_pending) add_trait_blocks(s);
    const vd *sum = s->blocks;
    for (int e = s->n_plain; e < s->n_dense; e++)
        for (int d = 0; d <= e; d++) {
            const int32_t *row = parameter + first[d], *column = parameter + first[e];
            const int symmetric = s->alike[d] == s->alike[e];
            for (int k = 0; k < first[d + 1] - first[d]; k++)
                for (int l = symmetric ? k : 0; l < first[e + 1] - first[e]; l++) {
                    const double value = v_sum(*sum++);
                    if (d == e && k == l) triangle[triangle_at(row[k], row[k])] += value;
                    else add_cross_term(triangle, row[k], column[l], value);
                    if (symmetric && d != e && k != l) add_cross_term(triangle, row[l], column[k], value);
                }
        }
}
